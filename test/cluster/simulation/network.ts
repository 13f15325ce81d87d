/** Connections between simulated gateways. They keep their order, and can be cut or stalled. */
import { EventEmitter } from 'node:events'

export function simulatedNetwork({ clock, random }) {
  const listeners = new Map()
  const connections = new Set()
  const stalledUntilMs = new Map()

  function connect(hosts) {
    const ends = hosts.map(() => Object.assign(new EventEmitter(), { writable: true }))
    const connection = { hosts, cut: () => ends.forEach(close) }
    function close(end) {
      connections.delete(connection)
      end.writable = false
      if (!end.closed) clock.after(0, () => end.emit('close'))
      end.closed = true
    }
    for (const [index, end] of ends.entries()) {
      const peer = ends[1 - index]
      let arrivalMs = 0
      const deliver = (action) => {
        const earliestMs = Math.max(clock.now(), ...hosts.map((host) => stalledUntilMs.get(host) ?? 0))
        arrivalMs = Math.max(arrivalMs, earliestMs + random.below(4))
        clock.after(arrivalMs - clock.now(), action)
      }
      const self = () => end
      Object.assign(end, {
        setNoDelay: self,
        setEncoding: self,
        ref: self,
        unref: self,
        write: (text) => deliver(() => peer.closed || peer.emit('data', text)),
        end() {
          end.writable = false
          deliver(connection.cut)
        },
        destroy() {
          close(end)
          deliver(() => close(peer))
        },
      })
    }
    connections.add(connection)
    return ends
  }

  return {
    transportOf: (own) => ({
      async listen(host, accept) {
        const key = {}
        listeners.set(host, { key, accept })
        const close = () => listeners.get(host)?.key === key && listeners.delete(host)
        return { endpoint: { host, port: 1, key: '' }, close }
      },
      async dial({ host }) {
        await clock.sleep(random.below(10))
        if (!listeners.has(host)) throw new Error('connection refused')
        const [near, far] = connect([own, host])
        listeners.get(host).accept(far)
        return near
      },
    }),
    cut(host) {
      for (const { hosts, cut } of connections) if (hosts.includes(host)) cut()
    },
    stall: (host, ms) => stalledUntilMs.set(host, clock.now() + ms),
  }
}
