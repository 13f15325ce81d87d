/** Both ends of the route by which a command reaches the desk of a running server. */
import type { OwnerNote } from '../commit/index.ts'
import { codeOf, EntenteError, type ErrorCode, messageOf } from '../runtime/index.ts'
import { type Route, secretMatcher } from '../server/index.ts'
import { canonicalJson, parseJson } from '../values/index.ts'
import type { AdminApi } from './contract.ts'

const path = '/owner'
const secretHeader = 'x-entente-owner-secret'

interface Call {
  readonly name: keyof AdminApi
  readonly args: readonly unknown[]
}

interface Response {
  readonly result?: unknown
  readonly errors?: readonly { readonly message: string; readonly extensions: { readonly code: ErrorCode } }[]
}

export function remoteAdminApi({ address, secret }: OwnerNote): AdminApi {
  const calling =
    <R>(name: keyof AdminApi) =>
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
    trustCopy: calling('trustCopy'),
    retryCopies: calling('retryCopies'),
  }
}

/** The server's side. Whoever can read the log can read the federation file too, and so is the admin. */
export function adminRoute(secret: string, deskFor: (hangUp: AbortSignal) => AdminApi): Route {
  const isSecret = secretMatcher(secret)
  return {
    path,
    async answer(exchange) {
      if (!isSecret(exchange.header(secretHeader) ?? '')) {
        throw new EntenteError('UNAUTHENTICATED', 'this address is for the entente command')
      }
      const { name, args } = parseJson(String(await exchange.body())) as Call
      const method = deskFor(exchange.signal)[name] as (...args: readonly unknown[]) => Promise<unknown>
      const response: Response = await method(...args).then(
        (result) => ({ result }),
        (error: unknown) => ({ errors: [{ message: messageOf(error), extensions: { code: codeOf(error) } }] }),
      )
      return { status: 200, body: JSON.stringify(response) }
    },
  }
}
