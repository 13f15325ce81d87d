import type { Reply } from './contract.ts'

/** The page holds all that it needs. It may talk to this server alone, and no other page may frame it. */
const policy = [
  "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:",
  "frame-ancestors 'none'",
  "base-uri 'none'",
].join('; ')

const welcome = `# The book at the left lists the entities.
# Ctrl-Space completes; Ctrl-Enter runs.
# Credentials go under Headers, below.

`

/** The page's own style leaves the body's margin, and so two scroll bars. */
const head = '<head><style>body { margin: 0 }</style>'

/** The page shows no data, so it is served to everybody. It is large, and loaded only when it is asked for. */
export async function graphiql(): Promise<Reply> {
  const { renderGraphiQL } = await import('@graphql-yoga/render-graphiql')
  const page = renderGraphiQL({ title: 'Entente', defaultTabs: [{ query: welcome }], shouldPersistHeaders: false })
  return {
    status: 200,
    type: 'text/html; charset=utf-8',
    headers: { 'content-security-policy': policy },
    body: page.replace('<head>', head),
  }
}
