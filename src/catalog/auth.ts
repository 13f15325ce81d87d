/** What the `auth` settings mean for the signatures of tokens. */
import type { AuthSettings } from './model.ts'

/** RFC 7518 asks for a key at least as long as the hash, which for HS256 is 256 bits. */
const secretBytesMin = 32

export const isPublicKey = (secret: string): boolean => secret.includes('-----BEGIN ')

/** Settings that load but are unsafe, as sentences for an operator. They tell nothing of a secret's value. */
export function authWarnings(auth: AuthSettings | undefined): string[] {
  const secret = auth?.jwt?.secret
  if (!secret || isPublicKey(secret) || Buffer.byteLength(secret) >= secretBytesMin) return []
  return [
    `auth.jwt.secret is shorter than ${secretBytesMin} bytes, so anyone with a token may be able to guess it and sign others. Use a longer, random one`,
  ]
}
