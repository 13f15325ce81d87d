import type { Reply } from './contract.ts'

/** The page holds all that it needs. It may talk to this server alone, and no other page may frame it. */
const policy = [
  "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:",
  "frame-ancestors 'none'",
  "base-uri 'none'",
].join('; ')

const welcome = `# The book at the left lists the entities; Ctrl-Space completes, and Ctrl-Enter runs.
# Where auth is set, put x-entente-admin-secret or Authorization under Headers.
`

/** The page shows no data, so it is served to everybody. It is large, and loaded only when it is asked for. */
export async function graphiql(): Promise<Reply> {
  const { renderGraphiQL } = await import('@graphql-yoga/render-graphiql')
  return {
    status: 200,
    type: 'text/html; charset=utf-8',
    headers: { 'content-security-policy': policy },
    body: renderGraphiQL({ title: 'Entente', defaultQuery: welcome, shouldPersistHeaders: false }),
  }
}
