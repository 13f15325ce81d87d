/** A server that speaks Trino's client protocol as a test tells it to. */
import { once } from 'node:events'
import { createServer } from 'node:http'
import { text } from 'node:stream/consumers'
import { atEnd } from '../support/databases.ts'

/**
 * `answer(script)` starts afresh. `script(count)` gives the answer to each request but a DELETE: the members of a page,
 * with `more` if another follows; or a `status` with `headers`; or `cut`, which drops the connection.
 */
export async function fakeTrino() {
  const requests = []
  let script
  const server = createServer(async (request, response) => {
    const { method, url, headers: sent } = request
    const count = requests.push({ method, url, headers: sent, body: await text(request) })
    const { status = 200, headers, cut, more, body, ...page } = method === 'DELETE' ? { status: 204 } : script(count)
    if (cut) return request.socket.destroy()
    // Behind a proxy, Trino names itself by another address than the client's.
    const nextUri = more ? `http://127.0.0.1:1/v1/statement/executing/q/${count}` : undefined
    const reply = () => response.writeHead(status, headers).end(body ?? JSON.stringify({ id: 'q', nextUri, ...page }))
    setTimeout(reply, 5)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const close = () => server.close().closeAllConnections()
  atEnd(close)
  const answer = (next) => {
    requests.length = 0
    script = next
  }
  return { url: `http://127.0.0.1:${server.address().port}`, requests, answer, close }
}
