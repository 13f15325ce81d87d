/**
 * The library's transaction through any gateway. The coordinator runs the transaction, with its locks, its time limit
 * and its retries. For each attempt it calls back to the gateway that has the body, and that sends it each call of `tx`.
 */
import type { Tx } from '../catalog/index.ts'
import { EntenteError } from '../runtime/index.ts'
import type { Cluster } from './contract.ts'

type Body = (tx: Tx) => unknown

export type Transact<Options> = (body: Body, options: Options, signal?: AbortSignal) => Promise<unknown>

/** An error keeps its number, since the coordinator tells by its identity whether the body passed a refusal on. */
type Reply = { readonly value: unknown } | { readonly error: unknown; readonly number: number }
type Ask = (method: keyof Tx, args: unknown[]) => Promise<Reply>
type Failure = { readonly error: unknown; readonly number: number | undefined }
type Attempt = (ask: Ask) => Promise<Failure | undefined>

/** `transact` runs a transaction in this process, which it is asked to do only while it coordinates. */
export function routedTransaction<Options>(cluster: Cluster, transact: Transact<Options>): Transact<Options> {
  const send = cluster.atCoordinator('transaction', ({ signal }, options: Options, attempt: Attempt) =>
    host(transact, options, attempt, signal),
  )

  async function remotely(body: Body, options: Options): Promise<unknown> {
    /** Of the latest attempt. An earlier one's body may still be running. */
    let latest: { ended?: { value: unknown } | { error: unknown } } = {}
    const attempt: Attempt = async (ask) => {
      const own: typeof latest = {}
      const numbers = new Map<unknown, number>()
      latest = own
      try {
        own.ended = { value: await body(txOver(ask, numbers, () => own.ended !== undefined)) }
        return undefined
      } catch (error) {
        own.ended = { error }
        return { error: error instanceof Error ? error : null, number: numbers.get(error) }
      }
    }
    // Nothing commits before the body has returned, so until then the next coordinator can just run it again.
    const ifLost = (): void => {
      if (latest.ended && 'value' in latest.ended) throw lostOutcome()
    }
    await send([options, attempt], { ifLost })
    if (latest.ended && 'error' in latest.ended) throw latest.ended.error
    return latest.ended?.value
  }

  return (body, options) => (cluster.role === 'coordinator' ? transact(body, options) : remotely(body, options))
}

/** Resolves if the transaction commits, and also if it fails with its body's error, which the other end has whole. */
async function host<Options>(
  transact: Transact<Options>,
  options: Options,
  attempt: Attempt,
  signal: AbortSignal | undefined,
): Promise<void> {
  let failure: { readonly error: unknown } | undefined
  const body = async (tx: Tx): Promise<void> => {
    const errors: unknown[] = []
    const ask: Ask = (method, args) =>
      (tx[method] as (...args: unknown[]) => Promise<unknown>)(...args).then(
        (value) => ({ value }),
        (error: unknown) => ({ error, number: errors.push(error) - 1 }),
      )
    failure = undefined
    const failed = await attempt(ask)
    if (!failed) return
    failure = { error: failed.number === undefined ? failed.error : errors[failed.number] }
    throw failure.error
  }
  await transact(body, options, signal).catch((error: unknown) => {
    if (!failure || error !== failure.error) throw error
  })
}

function txOver(ask: Ask, numbers: Map<unknown, number>, hasEnded: () => boolean): Tx {
  const calling =
    (method: keyof Tx) =>
    async (...args: unknown[]): Promise<never> => {
      if (hasEnded())
        throw new EntenteError('BAD_INPUT', 'the transaction has ended: await every call of tx within its body')
      const reply = await ask(method, args)
      if ('value' in reply) return reply.value as never
      numbers.set(reply.error, reply.number)
      throw reply.error
    }
  return {
    get: calling('get'),
    find: calling('find'),
    insert: calling('insert'),
    update: calling('update'),
    delete: calling('delete'),
  }
}

export const lostOutcome = (): EntenteError =>
  new EntenteError(
    'OUTCOME_UNKNOWN',
    'the coordinator was lost before it answered, so the transaction may have committed',
  )
