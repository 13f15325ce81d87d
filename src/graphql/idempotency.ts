/**
 * A key belongs to its caller, so that nobody is given another's answer, and outlives the caller's token, so that a
 * retry after a refresh does not run twice. Both digests are stored in the log: their recipes must not change.
 */
import { createHash } from 'node:crypto'
import type { Caller } from '../catalog/config/typing.ts'
import type { KeyedRequest } from '../commit/contract.ts'
import { badInput } from '../runtime/errors.ts'
import { canonicalJson } from '../values/json.ts'
import type { GraphqlRequest } from './contract.ts'

const keyLengthMax = 255

/** These differ between two tokens of one caller. */
const claimsOfToken = new Set(['exp', 'iat', 'nbf', 'jti'])

/** `rowClaims`: the claims that decide which rows the role may see and change. */
export function keyedRequest(
  key: string,
  { query, variables, operationName }: GraphqlRequest,
  { role, claims }: Caller,
  rowClaims: ReadonlySet<string>,
): KeyedRequest {
  if (key.length === 0 || key.length > keyLengthMax) {
    throw badInput('Idempotency-Key', `needs from 1 to ${keyLengthMax} characters`)
  }
  const claimsWhere = (wanted: (name: string) => boolean): object =>
    Object.fromEntries(Object.entries(claims).filter(([name]) => wanted(name)))
  const identity = claimsWhere((name) =>
    claims.sub === undefined ? !claimsOfToken.has(name) : name === 'sub' || name === 'iss' || rowClaims.has(name),
  )
  return {
    key: digest([role ?? null, identity, key]),
    fingerprint: digest([query, operationName ?? null, variables ?? {}]),
  }
}

function digest(parts: readonly unknown[]): string {
  try {
    return createHash('sha256').update(canonicalJson(parts)).digest('base64url')
  } catch (error) {
    throw error instanceof TypeError ? badInput('Idempotency-Key', 'needs variables that are plain JSON') : error
  }
}
