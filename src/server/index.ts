/** The HTTP handler and its routes. */
export { ownerRoute } from './admin.ts'
export type { Handler, HandlerOptions } from './contract.ts'
export { createHandler } from './handler.ts'
export { type ServeOptions, type Serving, serve } from './serve.ts'
