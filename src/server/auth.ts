/**
 * Authenticates a request by the admin secret or a JSON Web Token. Wrong credentials are refused, never taken for none.
 */
import { createHash, createPublicKey, createSecretKey, timingSafeEqual } from 'node:crypto'
import { createRemoteJWKSet, errors, type JWTVerifyGetKey, type JWTVerifyOptions, jwtVerify } from 'jose'
import { LRUCache } from 'lru-cache'
import { type AuthSettings, type Caller, isPublicKey } from '../catalog/index.ts'
import { admin } from '../query/index.ts'
import { EntenteError } from '../runtime/index.ts'
import { parseJson } from '../values/index.ts'
import { HttpError, tryLater } from './replies.ts'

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

/** Compares a header's value with the secret in constant time, which does not reveal even the secret's length. */
export function secretMatcher(secret: string | undefined): (given: string) => boolean {
  if (!secret) return () => false
  const expected = createHash('sha256').update(secret).digest()
  // Node hands over a header's bytes as Latin-1. Command lines send UTF-8; browsers, Latin-1 itself.
  const encodings = Buffer.byteLength(secret) === secret.length ? (['latin1'] as const) : (['latin1', 'utf8'] as const)
  return (given) =>
    encodings.some((encoding) => timingSafeEqual(createHash('sha256').update(given, encoding).digest(), expected))
}

type JwtSettings = NonNullable<AuthSettings['jwt']>

const sizes = ['256', '384', '512']
const symmetric = sizes.map((size) => `HS${size}`)
const asymmetric = [...sizes.flatMap((size) => [`RS${size}`, `PS${size}`, `ES${size}`]), 'EdDSA', 'Ed25519']

/** A signature is checked again after this long, so that a withdrawn key stops working. */
const trustMsMax = 60_000
/** In characters of tokens. */
const trustedSizeMax = 4_000_000
/** How far the issuer's clock may be ahead of ours. It applies to `nbf` only. */
const clockSkewSecondsMax = 60

const expired = 'the token has expired'

const unauthenticated = (message: string): HttpError =>
  new HttpError(401, 'UNAUTHENTICATED', message, { 'www-authenticate': 'Bearer' })

/** Verifies JSON Web Tokens. The settings choose the kind of algorithm; a token never does. */
class TokenVerifier {
  readonly #key: JWTVerifyGetKey
  readonly #options: JWTVerifyOptions
  readonly #trusted = new LRUCache<string, { caller: Caller; untilMs: number }>({
    maxSize: trustedSizeMax,
    sizeCalculation: (_, token) => token.length,
  })

  constructor(settings: JwtSettings) {
    const { key, algorithms } = keyOf(settings)
    this.#key = key
    this.#options = {
      algorithms,
      issuer: settings.issuer,
      audience: settings.audience,
      clockTolerance: clockSkewSecondsMax,
    }
  }

  callerOf(token: string): Caller | Promise<Caller> {
    const trusted = this.#trusted.get(token)
    return trusted && Date.now() < trusted.untilMs ? trusted.caller : this.#verify(token)
  }

  async #verify(token: string): Promise<Caller> {
    const { payload } = await jwtVerify(token, this.#key, this.#options).catch((error: unknown) => {
      throw error instanceof HttpError ? error : unauthenticated(reasonOf(error))
    })
    // The library extends `exp` by the tolerance too.
    const expiryMs = (payload.exp ?? Number.POSITIVE_INFINITY) * 1000
    if (expiryMs <= Date.now()) throw unauthenticated(expired)
    if (typeof payload.role !== 'string' || payload.role === '') throw unauthenticated('the token has no "role" claim')
    // The claims are parsed again with exact numbers, since a rounded id could be somebody else's.
    const claims = parseJson(Buffer.from(token.split('.')[1] ?? '', 'base64url').toString()) as Caller['claims']
    const caller = Object.freeze({ role: payload.role, claims: Object.freeze(claims) })
    this.#trusted.set(token, { caller, untilMs: Math.min(expiryMs, Date.now() + trustMsMax) })
    return caller
  }
}

function keyOf({ secret, jwksUrl }: JwtSettings): { key: JWTVerifyGetKey; algorithms: string[] } {
  if (jwksUrl !== undefined) return { key: remoteKeys(jwksUrl), algorithms: asymmetric }
  if (!secret) throw new EntenteError('BAD_CONFIG', 'auth.jwt: needs a secret or a jwksUrl')
  // Used as a shared secret, a public key would let everybody sign.
  const isPublic = isPublicKey(secret)
  try {
    const key = isPublic ? createPublicKey(secret) : createSecretKey(secret, 'utf8')
    return { key: () => key, algorithms: isPublic ? asymmetric : symmetric }
  } catch (cause) {
    throw new EntenteError('BAD_CONFIG', 'auth.jwt.secret: is not a public key in PEM form', { cause })
  }
}

function remoteKeys(url: string): JWTVerifyGetKey {
  const keys = createRemoteJWKSet(new URL(url))
  return (header, token) =>
    keys(header, token).catch((error: unknown) => {
      if (error instanceof errors.JWKSNoMatchingKey || error instanceof errors.JWKSMultipleMatchingKeys) throw error
      throw tryLater('UNAUTHENTICATED', 'the keys at auth.jwt.jwksUrl could not be fetched')
    })
}

function reasonOf(error: unknown): string {
  if (error instanceof errors.JWTExpired) return expired
  if (error instanceof errors.JWTClaimValidationFailed) return `the token's "${error.claim}" claim is not accepted`
  if (error instanceof errors.JOSEAlgNotAllowed) return "the token's algorithm is not accepted"
  return 'the token is malformed, or not signed with a known key'
}
