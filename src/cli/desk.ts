/**
 * What a command asks of the process that owns the decision log. If a server owns it, the command is sent there, with
 * a secret from the log. If nobody does, the command takes the log, recovers, and does the work itself. Where
 * gateways share the log, the command first tries to be one of them, which works from any machine.
 */

import { setTimeout as sleep } from 'node:timers/promises'
import type { Catalog } from '../catalog/model.ts'
import type { Choice, Listing, OwnerNote } from '../commit/contract.ts'
import { findOwner, isShared } from '../commit/log/open.ts'
import type { CopyStatus } from '../copies/contract.ts'
import type { Explanation, Progress } from '../executor/contract.ts'
import type { Following, GraphqlRequest } from '../graphql/contract.ts'
import { secretMatcher } from '../server/auth.ts'
import type { Route } from '../server/contract.ts'
import { type Federation, openCatalog } from '../server/federation.ts'
import { onAbort } from '../values/async.ts'
import { EntenteError, type ErrorCode, hasCode, messageOf } from '../values/errors.ts'
import { canonicalJson, parseJson } from '../values/json.ts'

export interface Desk {
  /** Answers with the response's text. */
  execute(request: GraphqlRequest, idempotencyKey: string | null, ticket: string | null): Promise<string>
  explain(request: GraphqlRequest, analyze: boolean, ticket: string | null): Promise<Explanation>
  /** Of the request that was given this ticket, while it runs. */
  progress(ticket: string): Promise<Progress | null>
  cancel(ticket: string): Promise<void>
  sdl(role: string | null): Promise<string>
  resolve(id: string, choice: Choice): Promise<void>
  recover(): Promise<Listing>
  copies(): Promise<CopyStatus[]>
  rebuildCopy(entity: string, copy: string): Promise<void>
  retryCopies(entity: string | null, copy: string | null): Promise<void>
}

const path = '/owner'
const secretHeader = 'x-entente-owner-secret'
/** Another command may own the log for a moment, and a server owns it a little before it listens. */
const ownerWaitMsMax = 10_000

const ticketed = new Map<string, { readonly stop: AbortController; progress?: Progress }>()

/** `hangUp` says that the command has gone. */
async function followed<T>(
  ticket: string | null,
  hangUp: AbortSignal | undefined,
  work: (following: Following) => Promise<T>,
): Promise<T> {
  if (!ticket) return work({})
  const stop = new AbortController()
  const stopListening = onAbort(hangUp, () => stop.abort())
  ticketed.set(ticket, { stop })
  try {
    return await work({
      signal: stop.signal,
      onProgress: (progress) => ticketed.has(ticket) && ticketed.set(ticket, { stop, progress }),
    })
  } finally {
    stopListening()
    ticketed.delete(ticket)
  }
}

function deskOf({ internals: { engine, service } }: Federation, hangUp?: AbortSignal): Desk {
  return {
    async execute(request, key, ticket) {
      const context = { idempotencyKey: key ?? undefined, exactNumbers: true }
      return (await followed(ticket, hangUp, (following) => service.execute(request, { ...context, ...following })))
        .text
    },
    explain: (request, analyze, ticket) =>
      followed(ticket, hangUp, (following) => service.explain(request, { analyze, ...following })),
    progress: async (ticket) => ticketed.get(ticket)?.progress ?? null,
    cancel: async (ticket) => ticketed.get(ticket)?.stop.abort(),
    sdl: async (role) => service.sdl(role ?? undefined),
    resolve: (id, choice) => engine.coordinator.resolve(id, choice),
    recover: () => engine.coordinator.recover(),
    copies: () => engine.copies.status(true),
    rebuildCopy: (entity, copy) => engine.copies.rebuild(entity, copy),
    retryCopies: (entity, copy) => engine.copies.retry(entity, copy),
  }
}

export async function atDesk<T>(catalog: Catalog, work: (desk: Desk) => Promise<T>): Promise<T> {
  const deadline = Date.now() + ownerWaitMsMax
  for (;;) {
    const note = (await findOwner(catalog))?.note
    if (note && !isShared(catalog.transactions.log)) return work(remoteDesk(note))
    const federation = await openCatalog(catalog).catch((error: unknown) => {
      if (!note && (!hasCode(error, 'LOG_UNAVAILABLE') || Date.now() > deadline)) throw error
    })
    if (federation) return work(deskOf(federation)).finally(() => federation.close())
    if (note) return work(remoteDesk(note))
    await sleep(100)
  }
}

interface Call {
  readonly name: keyof Desk
  readonly args: readonly unknown[]
}

interface Response {
  readonly result?: unknown
  readonly errors?: readonly { readonly message: string; readonly extensions: { readonly code: ErrorCode } }[]
}

function remoteDesk({ address, secret }: OwnerNote): Desk {
  const calling =
    <R>(name: keyof Desk) =>
    async (...args: unknown[]): Promise<R> => {
      const request = { method: 'POST', headers: { [secretHeader]: secret }, body: canonicalJson({ name, args }) }
      const { result, errors: [error] = [] } = await fetch(address + path, request)
        .then((response) => response.json() as Promise<Response>)
        .catch((cause: Error) => {
          const neverSent = (cause.cause as NodeJS.ErrnoException | undefined)?.code === 'ECONNREFUSED'
          const message = `the server at ${address}, which owns the decision log, did not answer: ${messageOf(cause.cause ?? cause)}`
          throw new EntenteError(neverSent ? 'LOG_UNAVAILABLE' : 'OUTCOME_UNKNOWN', message, { cause })
        })
      if (error) throw new EntenteError(error.extensions.code, error.message)
      return result as R
    }
  return {
    execute: calling('execute'),
    explain: calling('explain'),
    progress: calling('progress'),
    cancel: calling('cancel'),
    sdl: calling('sdl'),
    resolve: calling('resolve'),
    recover: calling('recover'),
    copies: calling('copies'),
    rebuildCopy: calling('rebuildCopy'),
    retryCopies: calling('retryCopies'),
  }
}

/** The server's side. Whoever can read the log can read the federation file too, and so is the admin. */
export function deskRoute(secret: string, federation: () => Federation): Route {
  const isSecret = secretMatcher(secret)
  return {
    path,
    async answer(exchange) {
      if (!isSecret(exchange.header(secretHeader) ?? '')) {
        throw new EntenteError('UNAUTHENTICATED', 'this address is for the entente command')
      }
      const { name, args } = parseJson(String(await exchange.body())) as Call
      const method = deskOf(federation(), exchange.signal)[name] as (...args: readonly unknown[]) => Promise<unknown>
      const response: Response = await method(...args).then(
        (result) => ({ result }),
        (error: unknown) => ({
          errors: [
            {
              message: messageOf(error),
              extensions: { code: error instanceof EntenteError ? error.code : 'INTERNAL' },
            },
          ],
        }),
      )
      return { status: 200, body: JSON.stringify(response) }
    },
  }
}
