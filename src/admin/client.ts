/** The admin API of the server that owns the decision log, as a command reaches it over HTTP. */
import type { OwnerNote } from '../commit/index.ts'
import { EntenteError, type ErrorCode, messageOf, remoteApi } from '../runtime/index.ts'
import { orderedJson } from '../values/index.ts'
import { type AdminApi, adminCalls } from './contract.ts'

export const ownerPath = '/owner'
export const ownerSecretHeader = 'x-entente-owner-secret'

interface Response {
  readonly result?: unknown
  readonly errors?: readonly { readonly message: string; readonly extensions: { readonly code: ErrorCode } }[]
}

export function remoteAdminApi({ address, secret }: OwnerNote): AdminApi {
  return remoteApi<AdminApi, (typeof adminCalls)[number]>(adminCalls, async (name, argument) => {
    const request = { method: 'POST', headers: { [ownerSecretHeader]: secret }, body: orderedJson(argument) }
    const { result, errors: [error] = [] } = await fetch(`${address}${ownerPath}/${name}`, request)
      .then((response) => response.json() as Promise<Response>)
      .catch((cause: Error) => {
        const neverSent = (cause.cause as NodeJS.ErrnoException | undefined)?.code === 'ECONNREFUSED'
        const message = `the server at ${address}, which owns the decision log, did not answer: ${messageOf(cause.cause ?? cause)}`
        throw new EntenteError(neverSent ? 'LOG_UNAVAILABLE' : 'OUTCOME_UNKNOWN', message, { cause })
      })
    if (error) throw new EntenteError(error.extensions.code, error.message)
    return result
  })
}
