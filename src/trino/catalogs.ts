/** The files that let Trino read the sources as the statements here expect. No password is written to them. */
import { sslModeOf } from '../../adapters/mysql/url.ts'
import { tlsOf } from '../../adapters/postgres/url.ts'
import { type Catalog, partsBehind, type SourceSettings } from '../catalog/index.ts'
import { groupBy, must } from '../runtime/index.ts'
import type { Capabilities, Sources } from '../source/index.ts'
import { typesAsText } from './columns.ts'
import { collectionSchema, schemaCollection } from './documents.ts'
import { catalogName, familyOf } from './tables.ts'

export interface TrinoCatalog {
  readonly name: string
  readonly properties: Readonly<Record<string, string>>
  /** The environment variable that Trino must be given, if the source has a password. */
  readonly passwordVariable: string | undefined
  /** For MongoDB, the documents of `schemaCollection`. */
  readonly collections?: readonly object[]
  /** Options of the source's URL that are not passed on. */
  readonly leftOut: readonly string[]
}

interface Address {
  readonly scheme: string
  readonly user: string
  readonly hasPassword: boolean
  /** The hosts and the database. */
  readonly place: string
  readonly options: URLSearchParams
}

function addressOf(url: string): Address {
  const [, scheme = '', user = '', password, place = '', query] =
    /^([^:]+):\/\/(?:([^:@/?]*)(?::([^@/?]*))?@)?([^?]*)(?:\?(.*))?$/s.exec(url) ?? []
  const options = new URLSearchParams(query)
  const address = { scheme, place, options, user: options.get('user') ?? decodeURIComponent(user) }
  const hasPassword = Boolean(password) || options.has('password')
  options.delete('user')
  options.delete('password')
  return { ...address, hasPassword }
}

/** The variable that the federation file has for the password, or else one named after the catalog. */
function passwordVariableOf({ urlTemplate }: SourceSettings, name: string): string {
  const own = /\/\/[^:@/]*:\$\{(\w+)(?::-[^}]*)?\}@/.exec(urlTemplate)?.[1]
  return own ?? `${name.toUpperCase().replace(/\W/g, '_')}_PASSWORD`
}

/** `undefined` for a source that Trino has no connector for. It asks MySQL what it is, and MongoDB what it holds. */
export async function trinoCatalog(
  catalog: Catalog,
  sources: Sources,
  source: SourceSettings,
): Promise<TrinoCatalog | undefined> {
  const family = familyOf(source)
  if (!family) return undefined
  const name = catalogName(catalog, source.name)
  const address = addressOf(source.url)
  const passwordVariable = address.hasPassword ? passwordVariableOf(source, name) : undefined
  const password = passwordVariable && `\${ENV:${passwordVariable}}`
  if (family === 'mongodb') {
    const collections = await collectionsOf(catalog, sources, source.name)
    return { name, passwordVariable, collections, ...mongodb(address, password) }
  }
  const driver =
    family === 'postgres' ? postgres(address) : mysql(address, await sources.get(source.name).capabilities())
  return { name, passwordVariable, ...jdbc(driver, typesAsText[family], address, password) }
}

type Connection = Pick<TrinoCatalog, 'properties' | 'leftOut'>

interface Driver {
  readonly connector: string
  readonly url: string
  readonly options: Readonly<Record<string, string>>
  /** The options of the source's URL that these stand for. */
  readonly used: readonly string[]
}

const optionsText = (options: Iterable<readonly [string, string]>): string =>
  [...options].map(([name, value], index) => `${index === 0 ? '?' : '&'}${name}=${encodeURIComponent(value)}`).join('')

function jdbc(
  { connector, url, options, used }: Driver,
  asText: readonly string[],
  address: Address,
  password: string | undefined,
): Connection {
  const properties = {
    'connector.name': connector,
    'connection-url': url + optionsText(Object.entries(options)),
    ...(address.user && { 'connection-user': address.user }),
    ...(password && { 'connection-password': password }),
    'case-insensitive-name-matching': 'true',
    // A `numeric` of any size then arrives whole, as does a type that Trino does not know.
    'unsupported-type-handling': 'CONVERT_TO_VARCHAR',
    'jdbc-types-mapped-to-varchar': asText.join(),
  }
  return { properties, leftOut: [...address.options.keys()].filter((option) => !used.includes(option)) }
}

/** The JDBC driver's `targetServerType` for each `target_session_attrs`. */
const serverTypes: Readonly<Record<string, string>> = {
  'read-write': 'primary',
  primary: 'primary',
  'read-only': 'secondary',
  standby: 'secondary',
  'prefer-standby': 'preferSecondary',
}

const postgresOptions = [
  ...['ssl', 'sslmode', 'sslrootcert', 'sslcert', 'sslkey', 'sslaccept', 'uselibpqcompat', 'sslnegotiation'],
  ...['channel_binding', 'target_session_attrs', 'pgbouncer', 'options'],
]

function postgres({ place, options }: Address): Driver {
  const { mode, files } = tlsOf(options)
  const translated = {
    sslmode: mode,
    sslrootcert: files.ca,
    sslcert: files.cert,
    sslkey: files.key,
    // Without a file, our driver checks the server against the system's authorities. Trino's must be told to.
    sslfactory: mode === 'verify-full' && !files.ca && !files.cert && 'org.postgresql.ssl.DefaultJavaSSLFactory',
    sslNegotiation: options.get('sslnegotiation'),
    channelBinding: options.get('channel_binding'),
    targetServerType: serverTypes[options.get('target_session_attrs') ?? 'any'],
    // A pooler does not keep named statements.
    prepareThreshold: options.get('pgbouncer') === 'true' && '0',
    options: options.get('options'),
  }
  const given = Object.entries(translated).flatMap(([option, value]) => (value ? [[option, value]] : []))
  const url = `jdbc:postgresql://${place}`
  return { connector: 'postgresql', url, options: Object.fromEntries(given), used: postgresOptions }
}

const mariadbSslModes = new Map([
  ['DISABLED', 'disable'],
  // MariaDB's driver cannot fall back to clear text.
  ['PREFERRED', 'trust'],
  ['REQUIRED', 'trust'],
  ['VERIFY_CA', 'verify-ca'],
  ['VERIFY_IDENTITY', 'verify-full'],
])

/** To these connectors a database is a schema, so the URL names none. */
function mysql({ place, options }: Address, { engine }: Capabilities): Driver {
  const isMariadb = /mariadb/i.test(engine)
  const connector = isMariadb ? 'mariadb' : 'mysql'
  const ssl = options.get('ssl') ?? 'false'
  const checking = /"rejectUnauthorized"\s*:\s*false/.test(ssl) ? 'REQUIRED' : 'VERIFY_IDENTITY'
  const mode = sslModeOf(options) ?? (ssl === 'false' ? undefined : checking)
  const own = {
    ...(mode && { sslMode: isMariadb ? must(mariadbSslModes.get(mode)) : mode }),
    ...(isMariadb ? { timezone: 'UTC' } : { zeroDateTimeBehavior: 'CONVERT_TO_NULL' }),
    yearIsDateType: 'false',
    // Otherwise the server rounds a FLOAT to six digits.
    useServerPrepStmts: 'true',
  }
  return {
    connector,
    url: `jdbc:${connector}://${place.split('/')[0]}`,
    options: own,
    used: ['ssl', 'ssl-mode', 'sslaccept'],
  }
}

function mongodb({ scheme, user, place, options }: Address, password: string | undefined): Connection {
  const leftOut = [...options.keys()].filter((option) => /password|authMechanismProperties|File$/i.test(option))
  const kept = [...options].filter(([option]) => !leftOut.includes(option))
  const credentials = user && `${encodeURIComponent(user)}${password ? `:${password}` : ''}@`
  const properties = {
    'connector.name': 'mongodb',
    'mongodb.connection-url': `${scheme}://${credentials}${place}${optionsText(kept)}`,
    'mongodb.schema-collection': schemaCollection,
    'mongodb.case-insensitive-name-matching': 'true',
  }
  return { properties, leftOut }
}

function collectionsOf({ entities }: Catalog, sources: Sources, source: string): Promise<object[]> {
  const parts = [...entities.values()].flatMap(({ from }) => partsBehind(from)).filter((part) => part.source === source)
  const schemas = [...groupBy(parts, ({ table }) => table.table)].map(async ([table, sharing]) => {
    const info = await sources.table(source, { table })
    const uses = sharing.flatMap(({ mappings, fixed, unnest }) => {
      const mapped = [...mappings.values()].flatMap((mapping) => mapping.fitted(info).columns)
      return [...mapped, ...fixed.map(({ column }) => column)].map((column) => ({ column, unnest }))
    })
    return collectionSchema(info, uses)
  })
  return Promise.all(schemas)
}

/** As Java reads a `.properties` file. */
export function propertiesText({ properties }: TrinoCatalog): string {
  const escaped = (value: string): string =>
    value.replace(/[^\x20-\x5b\x5d-\x7e]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`)
  return Object.entries(properties)
    .map(([key, value]) => `${key}=${escaped(value)}\n`)
    .join('')
}
