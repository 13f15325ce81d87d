import { defaultLimits, type Limits } from '../../runtime/index.ts'
import { ConfigProblem, named } from '../config/problem.ts'
import type { FederationSpec } from '../config/schema.ts'
import { checkShape } from '../config/schema.ts'
import { type Environment, fillIn, readSourceUrl } from '../config/urls.ts'
import { digestOf } from '../digest.ts'
import type {
  AnalyticsSettings,
  AuthSettings,
  Catalog,
  Procedure,
  SourceSettings,
  TransactionSettings,
} from '../model.ts'
import { buildEntities, buildField } from './entities.ts'

const defaultRetries = 20
const defaultLog = 'sqlite:./.entente/log.db'

/** Checks a config and builds its catalog. It reads no file and asks no source. */
export function buildCatalog(config: unknown, folder: string, environment: Environment): Catalog {
  const spec = checkShape(config)
  const limits: Limits = {
    ...defaultLimits,
    ...Object.fromEntries(Object.entries(spec.limits ?? {}).filter(([, value]) => value !== undefined)),
  }
  const sources = buildSources(spec, environment)
  return {
    name: spec.name ?? 'federation',
    folder,
    sources,
    entities: buildEntities(spec.entities, { sources, limits }),
    procedures: buildProcedures(spec),
    transactions: buildTransactions(spec, limits, environment),
    auth: buildAuth(spec, environment),
    limits,
    analytics: buildAnalytics(spec, sources, environment),
    digest: () => digestOf(spec),
  }
}

function buildSources({ sources }: FederationSpec, environment: Environment): Map<string, SourceSettings> {
  const built = Object.entries(sources).map(([name, source]): SourceSettings => {
    const { url, pool, ordering, adapter, readOnly = false, commit = 'auto', bookkeeping = true } = source
    if (ordering && (readOnly || !bookkeeping)) {
      const obstacle = readOnly ? 'readOnly: true' : 'bookkeeping: false'
      throw new ConfigProblem(
        ['sources', name, 'ordering'],
        `a ticket is a row that Entente writes, which "${obstacle}" forbids`,
      )
    }
    const filled = readSourceUrl(url, environment, ['sources', name, 'url'])
    return { name, url: filled, urlTemplate: url, readOnly, pool, commit, bookkeeping, ordering, adapter }
  })
  return new Map(built.map((source) => [source.name, source]))
}

function buildProcedures({ procedures = {} }: FederationSpec): Map<string, Procedure> {
  const built = Object.entries(procedures).map(([name, { description, args = {}, returns, roles, run }]): Procedure => {
    const path = ['procedures', name]
    return {
      name,
      description,
      args: Object.entries(args).map(([arg, field]) => buildField(arg, field, [...path, 'args', arg])),
      returns: buildField(name, returns, [...path, 'returns']),
      roles: new Set(roles),
      run,
    }
  })
  return new Map(built.map((procedure) => [procedure.name, procedure]))
}

function buildTransactions(
  { transactions = {} }: FederationSpec,
  limits: Limits,
  environment: Environment,
): TransactionSettings {
  return {
    scheduler: transactions.scheduler ?? 'locking',
    deadlock: transactions.deadlock ?? 'detect',
    retries: transactions.retries ?? defaultRetries,
    timeoutMs: transactions.timeoutMs ?? limits.transactionMs,
    log: readSourceUrl(transactions.log ?? defaultLog, environment, ['transactions', 'log']),
  }
}

function buildAuth({ auth }: FederationSpec, environment: Environment): AuthSettings | undefined {
  if (!auth) return undefined
  const fill = (template: string | undefined, ...path: string[]): string | undefined => {
    const filled = template && fillIn(template, environment, ['auth', ...path])
    if (filled === '') throw new ConfigProblem(['auth', ...path], 'must not be empty')
    return filled
  }
  const { adminSecret, jwt, anonymousRole } = auth
  if (!adminSecret && !jwt && !anonymousRole) {
    throw new ConfigProblem(['auth'], 'lets nobody in; give "adminSecret", "jwt" or "anonymousRole"')
  }
  if (jwt && !jwt.secret === !jwt.jwksUrl)
    throw new ConfigProblem(['auth', 'jwt'], 'needs either "secret" or "jwksUrl"')
  return {
    adminSecret: fill(adminSecret, 'adminSecret'),
    jwt: jwt && {
      secret: fill(jwt.secret, 'jwt', 'secret'),
      jwksUrl: jwt.jwksUrl && readWebUrl(jwt.jwksUrl, environment, ['auth', 'jwt', 'jwksUrl']),
      issuer: fill(jwt.issuer, 'jwt', 'issuer'),
      audience: fill(jwt.audience, 'jwt', 'audience'),
    },
    anonymousRole,
  }
}

function buildAnalytics(
  { analytics }: FederationSpec,
  sources: ReadonlyMap<string, SourceSettings>,
  environment: Environment,
): AnalyticsSettings | undefined {
  if (!analytics) return undefined
  const catalogs = new Map([...sources.keys()].map((name) => [name, name]))
  for (const [source, catalog] of Object.entries(analytics.catalogs ?? {})) {
    named(sources, 'source', source, ['analytics', 'catalogs', source])
    catalogs.set(source, catalog)
  }
  return { trino: readWebUrl(analytics.trino, environment, ['analytics', 'trino']), catalogs }
}

function readWebUrl(template: string, environment: Environment, path: readonly string[]): string {
  const url = readSourceUrl(template, environment, path)
  if (!/^https?:/.test(url) || !URL.canParse(url)) throw new ConfigProblem(path, 'expected an http:// or https:// URL')
  return url
}
