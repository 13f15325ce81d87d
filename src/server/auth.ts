/** From a request's credentials to its caller. Wrong credentials are refused, never taken for none. */
import { createHash, timingSafeEqual } from 'node:crypto'
import type { Caller } from '../catalog/config/typing.ts'
import type { AuthSettings } from '../catalog/model.ts'
import { admin } from '../query/access.ts'
import { TokenVerifier, unauthenticated } from './tokens.ts'

export const adminSecretHeader = 'x-entente-admin-secret'

/** Takes the values of the admin's header and of `Authorization`. */
export type Authenticate = (secret: string | undefined, authorization: string | undefined) => Caller | Promise<Caller>

export function createAuthenticate({ adminSecret, jwt, anonymousRole }: AuthSettings): Authenticate {
  const isAdminSecret = secretMatcher(adminSecret)
  const tokens = jwt && new TokenVerifier(jwt)
  const anonymous = anonymousRole === undefined ? undefined : { role: anonymousRole, claims: {} }
  return (secret, authorization) => {
    if (secret !== undefined) {
      if (isAdminSecret(secret)) return admin
      throw unauthenticated('the admin secret is wrong')
    }
    if (authorization !== undefined) {
      const token = /^bearer +(\S+)$/i.exec(authorization)?.[1]
      if (token === undefined) throw unauthenticated('the Authorization header must be "Bearer" and a token')
      if (!tokens) throw unauthenticated('this federation takes no tokens')
      return tokens.callerOf(token)
    }
    if (anonymous) return anonymous
    throw unauthenticated(`send a token as "Authorization: Bearer", or the admin secret as "${adminSecretHeader}"`)
  }
}

/** Tests a header's value in a time that tells nothing of the secret, not even its length. */
export function secretMatcher(secret: string | undefined): (given: string) => boolean {
  if (!secret) return () => false
  const expected = createHash('sha256').update(secret).digest()
  // Node hands over a header's bytes as Latin-1. Command lines send UTF-8; browsers, Latin-1 itself.
  const encodings = Buffer.byteLength(secret) === secret.length ? (['latin1'] as const) : (['latin1', 'utf8'] as const)
  return (given) =>
    encodings.some((encoding) => timingSafeEqual(createHash('sha256').update(given, encoding).digest(), expected))
}
