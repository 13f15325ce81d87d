/**
 * A log in PostgreSQL is owned by a lease, which expires by the server's clock. Its holder counts the time on a clock
 * of its own, from before it asked, so it stops before another can start. If it is late to renew and nobody has taken
 * over, it goes on in the same epoch.
 */

import { EntenteError, hasCode, ignore, must } from '../../../runtime/index.ts'
import type { Identity } from '../../../source/index.ts'
import { leaseMarginMs, leaseMs, renewalMs } from '../../bounds.ts'
import type { OwnerNote, Receipt } from '../../contract.ts'
import { GroupCommit } from '../group-commit.ts'
import type { DecisionLog, LogChange, LogView } from '../log.ts'
import { checksumOf, epochsKept, leastEpoch, movedError, ownedError } from '../rows.ts'
import { schema } from './format.ts'
import { type Lease, logViewOf, readLease } from './reader.ts'
import { type LogServer, sqlStateOf } from './server.ts'

/** The errors that the slower of two processes gets when both create the tables at once. */
const createdMeanwhile = ['23505', '42P07', '42710']
/** A write's time limit grows by a millisecond for every so many characters. */
const charactersPerMs = 1_000
const writeMsLeast = 5_000
const expiry = `clock_timestamp() + interval '${leaseMs} ms'`

type Command = readonly (string | number)[]

/** A moment by two clocks: the monotonic one stops while the machine sleeps, and the wall clock can be set back. */
interface Moment {
  readonly steadyMs: number
  readonly wallMs: number
}

const moment = (): Moment => ({ steadyMs: performance.now(), wallMs: Date.now() })

/** Creates the log if it is missing. */
export async function findLease(server: LogServer): Promise<Lease> {
  const lease = await readLease(server)
  if (lease) return lease
  const failure = await server.query('lease', schema).then(ignore, (error: unknown) => {
    if (!createdMeanwhile.includes(sqlStateOf(error) ?? '')) throw error
    return error
  })
  return (await readLease(server)) ?? Promise.reject(failure)
}

/**
 * Begins the epoch after this lease's, unless it is held or was taken over. The log then owns the server's connections.
 */
export async function takeLease(server: LogServer, last: Lease, gateway: unknown): Promise<LeasedLog | undefined> {
  const asked = moment()
  let log: LeasedLog | undefined
  try {
    const taken = await claimLease(server, last, gateway)
    log = taken && new LeasedLog(server, taken, await logViewOf(server, taken.log, taken.epoch), asked)
    return log
  } finally {
    if (!log) server.releaseSession()
  }
}

async function claimLease(server: LogServer, last: Lease, gateway: unknown): Promise<Identity | undefined> {
  const [taken] = await server.query<Identity>(
    'lease',
    `with lease as (
       update entente_log_lease
       set epoch = greatest(epoch + 1, $2), expires = ${expiry}, session = ${await server.session()},
         pid = $3, note = null, gateway = $4
       where epoch = $1 and expires <= clock_timestamp() returning epoch
     ), begun as (
       insert into entente_log_reigns select epoch from lease
     ), forgotten as (
       delete from entente_log_reigns
       where epoch <= (select epoch from entente_log_reigns order by 1 desc offset ${epochsKept} limit 1)
     )
     update entente_log set epoch = lease.epoch, turn = 0 from lease returning id as log, lease.epoch`,
    [last.epoch, leastEpoch(), process.pid, JSON.stringify(gateway)],
  )
  return taken
}

/** Owns the log until `close`, as the only gateway. */
export async function ownPostgresLog(server: LogServer): Promise<DecisionLog> {
  try {
    const lease = await findLease(server)
    if (lease.movedTo) throw movedError(server.name, lease.movedTo)
    const log = await takeLease(server, lease, null)
    if (log) return log
    throw ownedError(server.name, { pid: lease.pid ?? undefined, note: lease.note ?? undefined })
  } catch (error) {
    await server.close()
    throw error
  }
}

export class LeasedLog implements DecisionLog {
  readonly knows: LogView['knows']
  readonly unfinished: LogView['unfinished']
  /** Another has taken over, or the log has been closed. */
  ended = false
  readonly #server: LogServer
  readonly #writes = new GroupCommit<Command>((commands) => this.#force(commands))
  #turn = 0
  /** When the last renewal that succeeded was asked for. */
  #renewed: Moment
  #timer: NodeJS.Timeout | undefined
  #closing: Promise<void> | undefined

  constructor(
    server: LogServer,
    readonly identity: Identity,
    view: Omit<LogView, 'close'>,
    asked: Moment,
  ) {
    this.#server = server
    this.knows = view.knows
    this.unfinished = view.unfinished
    this.#renewed = asked
    this.#renewSoon()
  }

  get syncs(): number {
    return this.#writes.syncs
  }

  /** Whether nobody else can have taken over yet. */
  get owned(): boolean {
    const { steadyMs, wallMs } = this.#renewed
    return !this.ended && Math.max(performance.now() - steadyMs, Date.now() - wallMs) < leaseMs - leaseMarginMs
  }

  assertOwned(): void {
    if (!this.owned) throw lostLease()
  }

  async write(changes: readonly LogChange[]): Promise<void> {
    if (this.ended) throw lostLease()
    await this.#writes.write(changes.map(commandOf))
  }

  async receipt(key: string): Promise<Receipt | undefined> {
    const text = 'select key, fingerprint, answer from entente_log_receipts where key = $1 and expires > now()'
    return (await this.#server.query<Receipt>('read', text, [key]))[0]
  }

  async announce(note: OwnerNote): Promise<void> {
    await this.#amend('note = $2', JSON.stringify(note))
  }

  /** Replaces what the other gateways are told. */
  async publish(gateway: unknown): Promise<void> {
    await this.#amend('gateway = $2', JSON.stringify(gateway))
  }

  close(): Promise<void> {
    this.#closing ??= this.#close()
    return this.#closing
  }

  async #close(): Promise<void> {
    this.ended = true
    clearTimeout(this.#timer)
    await this.#writes.drained()
    await this.#amend(`expires = '-infinity', session = null, note = null, gateway = null`).catch(ignore)
    await this.#server.close()
  }

  #renewSoon(): void {
    if (this.ended) return
    this.#timer = setTimeout(async () => {
      await this.#renew().catch(ignore)
      this.#renewSoon()
    }, renewalMs).unref()
  }

  async #renew(): Promise<void> {
    const asked = moment()
    const session = await this.#server.session()
    if (this.ended) return
    await this.#amend(`expires = ${expiry}, session = ${session}`)
    this.#renewed = asked
  }

  async #amend(assignments: string, ...values: unknown[]): Promise<void> {
    const text = `update entente_log_lease set ${assignments} where epoch = $1 returning 1`
    const rows = await this.#server.query('lease', text, [this.identity.epoch, ...values], leaseMs / 2)
    if (rows.length === 0) this.#lose()
  }

  /** If the reply is lost, the write is repeated on a new connection. Unless that succeeds, its outcome is unknown. */
  #force(commands: readonly Command[]): Promise<void> {
    const text = JSON.stringify(commands)
    return this.#send(text).catch((error: unknown) => {
      if (!hasCode(error, 'OUTCOME_UNKNOWN')) throw error
      return this.#send(text).catch(() => Promise.reject(error))
    })
  }

  async #send(commands: string): Promise<void> {
    const [answer] = await this.#server.query<{ written: boolean }>(
      'write',
      'select entente_log_write($1, $2, $3) as written',
      [this.identity.epoch, ++this.#turn, commands],
      writeMsLeast + commands.length / charactersPerMs,
    )
    if (!must(answer).written) this.#lose()
  }

  #lose(): never {
    this.ended = true
    throw lostLease()
  }
}

const lostLease = (): EntenteError =>
  new EntenteError('LOG_UNAVAILABLE', 'this gateway no longer holds the lease on the decision log')

function commandOf(change: LogChange): Command {
  switch (change.kind) {
    case 'add': {
      const text = JSON.stringify(change.entry)
      return ['add', change.attempt, change.position, text, checksumOf(change.attempt, text)]
    }
    case 'end':
      return ['end', change.attempt]
    case 'keep': {
      const { key, fingerprint, answer } = change.receipt
      return ['keep', key, fingerprint, answer, change.forMs]
    }
    case 'expire':
      return ['expire']
  }
}
