/** The HTTP handler and its routes. */
export { secretMatcher } from './auth.ts'
export type { Handler, HandlerOptions, Route } from './contract.ts'
export { createHandler } from './handler.ts'
export { type ServeOptions, type Serving, serve } from './serve.ts'
