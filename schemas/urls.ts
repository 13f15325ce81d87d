export const sampleDatabase = 'entente_demo'

/** A SQLite file; or, where a server is given, a database of the sample's own on it. */
export function sampleUrl(source: string, server: string | undefined): string {
  if (!server) return `sqlite:./data/${source}.db`
  return server.replace(/^([^/]*\/\/[^/?]*)[^?]*/, `$1/${sampleDatabase}`)
}
