/**
 * Works around a fault of the driver. If the server has just closed a connection, a command can be written to its socket
 * after the socket is destroyed and before it has said so. The driver then waits for `drain`, which never comes, so the
 * command hangs and its place in the pool is lost. This uses the driver's private `Connection` and `connectionType`.
 */
import { createRequire } from 'node:module'
import type { Duplex } from 'node:stream'

type ConnectionClass = new (socket: Duplex, options: unknown) => object

const { Connection }: { Connection: ConnectionClass } = createRequire(import.meta.url)('mongodb/lib/cmap/connection.js')

/** Ends that wait when the socket closes. The driver then finds the connection closed, and reports a network error. */
export const connectionType: ConnectionClass = class extends Connection {
  constructor(socket: Duplex, options: unknown) {
    super(socket, options)
    socket.once('close', () => socket.emit('drain'))
  }
}
