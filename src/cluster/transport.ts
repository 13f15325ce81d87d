/**
 * Connections between gateways: TLS with a key that the coordinator makes for its term and leaves in the log. So each
 * end proves that it can read the log, nobody else can listen in, and there are no certificates to manage.
 */
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import type { AddressInfo, Socket } from 'node:net'
import { connect, createServer } from 'node:tls'
import { ignore } from '../runtime/index.ts'
import { connectMsMax } from './bounds.ts'

export interface GatewayEndpoint {
  readonly host: string
  readonly port: number
  readonly key: string
}

export interface Transport {
  listen(host: string, accept: (socket: Socket) => void): Promise<{ endpoint: GatewayEndpoint; close(): void }>
  dial(endpoint: GatewayEndpoint): Promise<Socket>
}

/** TLS 1.3 would also accept a certificate in place of the key. This suite has no room for one. */
const suite = { minVersion: 'TLSv1.2', maxVersion: 'TLSv1.2', ciphers: 'ECDHE-PSK-CHACHA20-POLY1305' } as const

export const listen: Transport['listen'] = async (host, accept) => {
  const key = randomBytes(32)
  const server = createServer({ ...suite, handshakeTimeout: connectMsMax, pskCallback: () => key }, accept)
  server.on('tlsClientError', (_, socket) => socket.destroy())
  await once(server.listen(0, host).unref(), 'listening')
  const { port } = server.on('error', ignore).address() as AddressInfo
  return { endpoint: { host, port, key: key.toString('base64') }, close: () => void server.close() }
}

export async function dial({ host, port, key }: GatewayEndpoint): Promise<Socket> {
  const pskCallback = () => ({ identity: 'entente', psk: Buffer.from(key, 'base64') })
  const socket = connect({ ...suite, host, port, pskCallback, checkServerIdentity: () => undefined })
  const timer = setTimeout(() => socket.destroy(new Error(`no answer in ${connectMsMax} ms`)), connectMsMax)
  await once(socket, 'secureConnect').finally(() => clearTimeout(timer))
  return socket
}
