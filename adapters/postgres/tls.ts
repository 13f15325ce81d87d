/** What the several ways to ask for TLS in a PostgreSQL URL come to: libpq's options, pg's own, and Prisma's. */

/** With libpq's meanings: `require` encrypts and checks no certificate. */
export type SslMode = 'disable' | 'allow' | 'prefer' | 'require' | 'verify-ca' | 'verify-full'

export interface Tls {
  /** Absent if the URL says nothing about TLS. */
  readonly mode: SslMode | undefined
  /** The paths of the certificate authority, and of the client's certificate and key. */
  readonly files: { readonly ca?: string; readonly cert?: string; readonly key?: string }
}

export function tlsOf(options: URLSearchParams): Tls {
  const [root, cert, key] = ['sslrootcert', 'sslcert', 'sslkey'].map((option) => options.get(option) || undefined)
  // To Prisma, sslcert is the authority's certificate. A client's certificate always comes with a key.
  const ca = root ?? (key ? undefined : cert)
  const files = { ...(ca && ca !== 'system' && { ca }), ...(cert && key && { cert, key }) }
  const mode = modeOf(options, ca !== undefined, Boolean(ca ?? key))
  if (ca === 'system' && mode !== 'verify-full') throw new Error('sslrootcert=system needs sslmode=verify-full')
  if (mode === 'verify-ca' && !ca) throw new Error('sslmode=verify-ca needs sslrootcert')
  const needsTls = options.get('channel_binding') === 'require' || options.get('sslnegotiation') === 'direct'
  if (!needsTls) return { mode, files }
  if (mode === 'disable') throw new Error('channel_binding=require and sslnegotiation=direct need TLS')
  return { mode: mode?.startsWith('verify') ? mode : 'require', files }
}

function modeOf(options: URLSearchParams, hasAuthority: boolean, hasFiles: boolean): SslMode | undefined {
  const [ssl, accept] = [options.get('ssl'), options.get('sslaccept')]
  const asked = options.get('sslmode') ?? (ssl === 'no-verify' ? ssl : undefined)
  if (asked === 'disable') return asked
  if (accept === 'strict' || asked === 'verify-full') return 'verify-full'
  if (asked === 'no-verify' || accept === 'accept_invalid_certs') return 'require'
  const likeLibpq = options.get('uselibpqcompat') === 'true' && options.get('sslrootcert') !== 'system'
  // pg takes these for verify-full too, and a URL that relies on that must not lose the check.
  if (asked === 'prefer' || asked === 'allow') return likeLibpq ? asked : 'verify-full'
  if (asked && likeLibpq) return asked === 'require' && !hasAuthority ? 'require' : 'verify-ca'
  if (asked || hasFiles || ssl === 'true' || ssl === '1') return 'verify-full'
  if (ssl !== null) return 'disable'
  return options.get('sslnegotiation') === 'direct' ? 'verify-full' : undefined
}
