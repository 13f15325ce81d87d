import { randomBytes } from 'node:crypto'
import { setMaxListeners } from 'node:events'
import type { IncomingMessage } from 'node:http'
import type { Socket } from 'node:net'
import type { Caller } from '../catalog/config/typing.ts'
import { EntenteError } from '../runtime/errors.ts'
import type { BodyReader } from './bodies.ts'
import type { Body, Exchange } from './contract.ts'

/** What all of a handler's exchanges share. */
export interface ExchangeDeps {
  readonly bodies: BodyReader
  identify(exchange: Exchange): Caller | Promise<Caller>
}

/** A client's own id is used if it is harmless in a header and in a log line. */
const requestIdForm = /^[\w.:=/+-]{1,128}$/
const processTag = randomBytes(4).toString('hex')
let requestCount = 0

export class HttpExchange implements Exchange {
  readonly requestId: string
  /** Until it is known that the admin asks, errors are discreet. */
  isAdmin = false
  readonly #gate: ExchangeDeps
  readonly #takenBody: unknown
  readonly #holding = { bytes: 0 }

  constructor(
    readonly request: IncomingMessage,
    readonly path: string,
    takenBody: unknown,
    gate: ExchangeDeps,
  ) {
    this.#gate = gate
    this.#takenBody = takenBody
    const given = this.header('x-request-id')
    this.requestId = given !== undefined && requestIdForm.test(given) ? given : `${processTag}-${++requestCount}`
  }

  get signal(): AbortSignal {
    return hangUpOf(this.request.socket)
  }

  header(name: string): string | undefined {
    const value = this.request.headers[name]
    return Array.isArray(value) ? value.join(', ') : value
  }

  caller(): Caller | Promise<Caller> {
    return this.#gate.identify(this)
  }

  async admin(): Promise<void> {
    this.isAdmin = (await this.caller()).role === undefined
    if (!this.isAdmin) throw new EntenteError('FORBIDDEN', 'this is for the admin only')
  }

  body(): Promise<Body> {
    return this.#gate.bodies.read(this.request, this.#takenBody, this.#holding)
  }

  end(): void {
    this.#gate.bodies.release(this.#holding)
  }
}

const hangUps = new WeakMap<Socket, AbortSignal>()

/** One signal serves a whole connection, since making one for each request is costly. */
function hangUpOf(socket: Socket): AbortSignal {
  let signal = hangUps.get(socket)
  if (!signal) {
    const controller = new AbortController()
    const hangUp = (): void => controller.abort(new EntenteError('TIMEOUT', 'the client hung up'))
    if (socket.destroyed) hangUp()
    else socket.once('close', hangUp)
    signal = controller.signal
    setMaxListeners(0, signal)
    hangUps.set(socket, signal)
  }
  return signal
}
