import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { atEnd } from './databases.ts'

/**
 * A TCP proxy in front of a database. It counts bytes and open `connections`, and can `cut()` (drop and refuse connections),
 * `hang()` (pass nothing on) and `heal()`. `intercept(chunk, direction)` may answer 'cut' to drop that
 * connection before the chunk passes; the direction is 'sent' or 'received'.
 */
export async function startProxy(databaseUrl) {
  const target = new URL(databaseUrl)
  const sockets = new Set()
  let state = 'open'
  const server = createServer({ noDelay: true }, (client) => {
    if (state === 'cut') return void client.destroy()
    const upstream = connect({ host: target.hostname, port: Number(target.port), noDelay: true })
    relay(client, upstream, 'sent')
    relay(upstream, client, 'received')
  })

  function relay(from, to, direction) {
    sockets.add(from)
    from.on('error', () => {})
    from.on('close', () => {
      sockets.delete(from)
      to.destroySoon()
    })
    from.on('data', (chunk) => {
      if (proxy.intercept?.(chunk, direction) === 'cut') return void from.destroy()
      proxy[direction] += chunk.length
      if (!to.write(chunk)) from.pause()
    })
    to.on('drain', () => state === 'open' && from.resume())
    if (state === 'hung') from.pause()
  }

  const enter = (next, action) => () => {
    state = next
    for (const socket of sockets) socket[action]()
  }

  await once(server.listen(0, '127.0.0.1'), 'listening')
  const url = new URL(databaseUrl)
  url.port = server.address().port
  // Otherwise the driver would find the replica set's own address, and go round the proxy.
  if (url.protocol === 'mongodb:') url.searchParams.set('directConnection', 'true')
  const proxy = {
    url: url.href,
    sent: 0,
    received: 0,
    get connections() {
      return sockets.size / 2
    },
    intercept: undefined,
    cut: enter('cut', 'destroy'),
    hang: enter('hung', 'pause'),
    heal: enter('open', 'resume'),
  }
  atEnd(() => {
    proxy.cut()
    server.close()
  })
  return proxy
}
