/** One HTTP request as a route sees it, and the reading of its body within the limits on memory. */

import { isUtf8 } from 'node:buffer'
import { randomBytes } from 'node:crypto'
import { setMaxListeners } from 'node:events'
import type { IncomingMessage } from 'node:http'
import type { Socket } from 'node:net'
import type { Caller } from '../catalog/index.ts'
import { EntenteError, type Limits, limitExceeded } from '../runtime/index.ts'
import type { Body, Exchange } from './contract.ts'
import { HttpError, tryLater } from './replies.ts'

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
  /** Until the caller is known to be the admin, errors use their discreet messages. */
  isAdmin = false
  readonly #deps: ExchangeDeps
  readonly #parsedBody: unknown
  readonly #reservation = { bytes: 0 }

  constructor(
    readonly request: IncomingMessage,
    readonly path: string,
    parsedBody: unknown,
    deps: ExchangeDeps,
  ) {
    this.#deps = deps
    this.#parsedBody = parsedBody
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
    return this.#deps.identify(this)
  }

  async admin(): Promise<void> {
    this.isAdmin = (await this.caller()).role === undefined
    if (!this.isAdmin) throw new EntenteError('FORBIDDEN', 'this is for the admin only')
  }

  body(): Promise<Body> {
    return this.#deps.bodies.read(this.request, this.#parsedBody, this.#reservation)
  }

  end(): void {
    this.#deps.bodies.release(this.#reservation)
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

/** The bodies of all requests in progress may total this many times `limits.bodyBytes`. */
const fullBodiesMax = 8
/** A body up to this size is taken even then, so that a few large uploads do not shut everybody out. */
const smallBytesMax = 64 * 1024

/** One request's share of that total. */
export interface BodyReservation {
  bytes: number
}

/** Reads requests' bodies, and bounds the memory that they take. */
export class BodyReader {
  readonly #limits: Limits
  #heldBytes = 0

  constructor(limits: Limits) {
    this.#limits = limits
  }

  /** `taken` is what a framework made of the body, if it has read it. */
  read(request: IncomingMessage, taken: unknown, reservation: BodyReservation): Promise<Body> {
    const { 'content-length': length, 'content-encoding': encoding } = request.headers
    if (Number(length) > this.#limits.bodyBytes) return Promise.reject(this.#tooLarge())
    if (request.readableEnded || request.readableDidRead) return adopt(taken)
    if (encoding !== undefined && encoding !== 'identity') {
      return Promise.reject(new HttpError(415, 'BAD_INPUT', 'the body must not be compressed'))
    }
    return new Promise((resolve, reject) => {
      const chunks: Buffer[] = []
      const stop = (error: EntenteError): void => {
        // The rest is still read, and dropped: a client that is cut off while it sends never sees why.
        request.off('data', take).off('end', finish)
        chunks.length = 0
        reject(error)
      }
      const take = (chunk: Buffer): void => {
        chunks.push(chunk)
        const refusal = this.#hold(reservation, chunk.length)
        if (refusal) stop(refusal)
      }
      const finish = (): void => {
        const text = decode(chunks.length === 1 && chunks[0] ? chunks[0] : Buffer.concat(chunks))
        chunks.length = 0
        if (text === undefined) reject(notText())
        else resolve(text)
      }
      const cut = (): void => stop(new EntenteError('BAD_INPUT', 'the body was cut short'))
      if (request.destroyed) cut()
      else request.on('data', take).on('end', finish).on('error', cut)
    })
  }

  release({ bytes }: BodyReservation): void {
    this.#heldBytes -= bytes
  }

  #hold(reservation: BodyReservation, bytes: number): HttpError | undefined {
    reservation.bytes += bytes
    this.#heldBytes += bytes
    if (reservation.bytes > this.#limits.bodyBytes) return this.#tooLarge()
    if (reservation.bytes <= smallBytesMax || this.#heldBytes <= fullBodiesMax * this.#limits.bodyBytes)
      return undefined
    return tryLater('LIMIT_EXCEEDED', `the server is overloaded; it holds ${fullBodiesMax} × limits.bodyBytes already`)
  }

  #tooLarge(): HttpError {
    return new HttpError(
      413,
      'LIMIT_EXCEEDED',
      limitExceeded(this.#limits, 'bodyBytes', 'the body is too large').message,
    )
  }
}

async function adopt(taken: unknown): Promise<Body> {
  if (taken === undefined) {
    const cure = "pass the framework's own request and response, not their raw ones"
    throw new HttpError(500, 'BAD_CONFIG', `the body was read before the handler was called; ${cure}`)
  }
  if (!Buffer.isBuffer(taken)) return typeof taken === 'string' ? taken : { parsed: taken }
  const text = decode(taken)
  if (text === undefined) throw notText()
  return text
}

const notText = (): EntenteError => new EntenteError('BAD_INPUT', 'the body is not UTF-8 text')

function decode(bytes: Buffer): string | undefined {
  if (!isUtf8(bytes)) return undefined
  const text = bytes.toString()
  return text.startsWith('\uFEFF') ? text.slice(1) : text
}
