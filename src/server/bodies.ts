import { isUtf8 } from 'node:buffer'
import type { IncomingMessage } from 'node:http'
import { EntenteError } from '../runtime/errors.ts'
import { type Limits, limitExceeded } from '../runtime/limits.ts'
import type { Body } from './contract.ts'
import { HttpError, tryLater } from './replies.ts'

/** All unanswered requests together may hold so many bodies of the greatest size. */
const fullBodiesMax = 8
/** A body up to this size is taken even then, so that a few large uploads do not shut everybody out. */
const smallBytesMax = 64 * 1024

/** What one request's body takes of the whole. */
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
  read(request: IncomingMessage, taken: unknown, holding: BodyReservation): Promise<Body> {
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
        const refusal = this.#hold(holding, chunk.length)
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

  #hold(holding: BodyReservation, bytes: number): HttpError | undefined {
    holding.bytes += bytes
    this.#heldBytes += bytes
    if (holding.bytes > this.#limits.bodyBytes) return this.#tooLarge()
    if (holding.bytes <= smallBytesMax || this.#heldBytes <= fullBodiesMax * this.#limits.bodyBytes) return undefined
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
