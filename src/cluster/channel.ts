/**
 * Calls between two gateways, in either direction, as lines of JSON. The messages of one turn of the event loop
 * are sent in one write. A function among a call's arguments can be called back until that call has been answered.
 */

import type { Socket } from 'node:net'
import { type Clock, EntenteError, ignore, onAbort } from '../runtime/index.ts'
import { beatMs, deadBeats, silentBeats } from './bounds.ts'
import { pack, unpack } from './wire.ts'

/** Its signal aborts if the caller hangs up. It is made only when it is asked for. */
export interface IncomingCall {
  readonly signal: AbortSignal | undefined
}

export type CallHandler = (call: IncomingCall, ...args: never[]) => unknown

export interface ChannelOptions {
  readonly clock: Clock
  handlerFor(name: string): CallHandler
  /** This end's state, which is sent ahead of each write. */
  status?(): unknown
  onStatus?(status: never): void
  /** Whether calls to the peer fail once it has missed `silentBeats` heartbeats. */
  readonly failsOnSilence?: boolean
}

/** The call was sent, and no answer will come. */
export class UnansweredCall extends EntenteError {
  constructor() {
    super('LOG_UNAVAILABLE', 'the connection between two gateways fell silent')
  }
}

/** A name, or the call and the position of a function that was an argument. */
type Target = string | readonly [id: number, position: number]

type Message =
  | readonly ['call', id: number, Target, args: unknown[]]
  | readonly ['done' | 'fail', id: number, packed: unknown]
  | readonly ['stop', id: number]
  | readonly ['news', status?: unknown]
  | readonly ['close']

interface Outgoing {
  readonly args: readonly unknown[]
  done(value: unknown): void
  fail(error: unknown): void
}

const callback = ['function']

export class Channel {
  readonly #socket: Socket
  readonly #options: ChannelOptions
  readonly #outgoing = new Map<number, Outgoing>()
  readonly #incoming = new Map<number, AbortController>()
  #lines = ''
  #flushing = false
  #partial = ''
  #calls = 0
  /** Counted, not timed, so that a pause of this process is not blamed on the other. */
  #missedBeats = 0
  #cancelBeat: () => void
  readonly closed: Promise<void>
  /** The other end hung up of its own accord, having answered all that it had begun. */
  closedCleanly = false

  constructor(socket: Socket, options: ChannelOptions) {
    this.#socket = socket
    this.#options = options
    this.#cancelBeat = options.clock.background.after(beatMs, () => this.#beat())
    socket.setNoDelay().setEncoding('utf8').unref()
    socket.on('data', (text: string) => this.#receive(text)).on('error', ignore)
    this.closed = new Promise((resolve) =>
      socket.once('close', () => {
        this.#cancelBeat()
        this.#failCalls()
        for (const controller of this.#incoming.values()) controller.abort(new UnansweredCall())
        resolve()
      }),
    )
    this.#send('')
  }

  get open(): boolean {
    return this.#socket.writable
  }

  get responsive(): boolean {
    return this.open && this.#missedBeats < silentBeats
  }

  /** After an abort the call is still answered, since only the other end knows what came of it. */
  call<T>(target: Target, args: readonly unknown[], signal?: AbortSignal): Promise<T> {
    return new Promise((resolve, reject) => {
      if (!(this.#options.failsOnSilence ? this.responsive : this.open)) throw new UnansweredCall()
      const id = ++this.#calls
      this.#post(['call', id, target, args.map((arg) => (typeof arg === 'function' ? callback : packGiven(arg)))])
      const stop = (): void => this.#post(['stop', id])
      if (signal?.aborted) stop()
      const forget = onAbort(signal, stop)
      const ending = (settle: (value: never) => void) => (value: unknown) => {
        this.#outgoing.delete(id)
        if (this.#outgoing.size === 0) this.#socket.unref()
        forget()
        settle(value as never)
      }
      if (this.#outgoing.set(id, { args, done: ending(resolve), fail: ending(reject) }).size === 1) this.#socket.ref()
    })
  }

  /** For when no call is being answered. */
  end(): void {
    this.#post(['close'])
    this.#flush()
    this.#socket.end()
  }

  destroy(): void {
    this.#socket.destroy()
  }

  #beat(): void {
    this.#cancelBeat = this.#options.clock.background.after(beatMs, () => this.#beat())
    this.#missedBeats++
    if (this.#missedBeats === silentBeats && this.#options.failsOnSilence) this.#failCalls()
    if (this.#missedBeats === deadBeats) this.destroy()
    this.#send('')
  }

  #failCalls(): void {
    for (const { fail } of this.#outgoing.values()) fail(new UnansweredCall())
  }

  #post(message: Message): void {
    this.#send(`${JSON.stringify(message)}\n`)
  }

  #send(line: string): void {
    this.#lines += line
    if (this.#flushing) return
    this.#flushing = true
    setImmediate(() => this.#flush())
  }

  #flush(): void {
    const { status } = this.#options
    const ahead = status || !this.#lines ? `${JSON.stringify(['news', status?.()])}\n` : ''
    if (this.open) this.#socket.write(ahead + this.#lines)
    this.#lines = ''
    this.#flushing = false
  }

  #receive(text: string): void {
    this.#missedBeats = 0
    const lines = text.split('\n')
    lines[0] = this.#partial + lines[0]
    this.#partial = lines.pop() ?? ''
    try {
      for (const line of lines) this.#dispatch(JSON.parse(line) as Message)
    } catch {
      this.destroy()
    }
  }

  #dispatch(message: Message): void {
    if (message[0] === 'news') this.#options.onStatus?.(message[1] as never)
    else if (message[0] === 'close') this.closedCleanly = true
    else if (message[0] === 'call') void this.#answer(message[1], message[2], message[3])
    else if (message[0] === 'stop') this.#incoming.get(message[1])?.abort(hungUp())
    else this.#outgoing.get(message[1])?.[message[0]](unpack(message[2]))
  }

  async #answer(id: number, target: Target, packed: readonly unknown[]): Promise<void> {
    const controller = new AbortController()
    this.#incoming.set(id, controller)
    try {
      const args = packed.map((arg, position) =>
        Array.isArray(arg) && arg[0] === callback[0]
          ? (...given: unknown[]) => this.call([id, position], given)
          : unpack(arg),
      ) as never[]
      const value =
        typeof target === 'string'
          ? this.#options.handlerFor(target)(controller, ...args)
          : this.#callBack(target, args)
      this.#post(['done', id, pack(await value)])
    } catch (error) {
      this.#post(['fail', id, pack(error instanceof Error ? error : new Error(String(error)))])
    } finally {
      this.#incoming.delete(id)
    }
  }

  #callBack([id, position]: Exclude<Target, string>, args: readonly never[]): unknown {
    const called = this.#outgoing.get(id)?.args[position]
    if (typeof called !== 'function')
      throw new EntenteError('TIMEOUT', 'the coordinator gave up waiting for this gateway')
    return called(...args)
  }
}

function packGiven(argument: unknown): unknown {
  try {
    return pack(argument)
  } catch (cause) {
    throw new EntenteError('BAD_INPUT', 'a value is nested too deeply, or contains itself', { cause })
  }
}

const hungUp = (): EntenteError => new EntenteError('TIMEOUT', 'the caller hung up')
