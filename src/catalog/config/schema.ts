/**
 * The schema of the federation file, and the check of a config against it, which reports a mistake in one sentence.
 * References from one part of the file to another are checked later, as the catalog is built.
 */
import { z } from 'zod'
import { defaultLimits, quote, unknownName } from '../../runtime/index.ts'
import type { Adapter } from '../../source/index.ts'
import { isPlainObject, typeNames } from '../../values/index.ts'
import type { PlainRow, Procedure } from '../model.ts'
import { type ConfigPath, ConfigProblem } from './problem.ts'
import type { Tx } from './typing.ts'

/** The longest delay that a timer takes. */
const delayMsMax = 2 ** 31 - 1

function object<Shape extends z.ZodRawShape>(shape: Shape) {
  return z.strictObject(shape, {
    error: (issue) =>
      issue.code === 'unrecognized_keys' ? unknownName('key', String(issue.keys[0]), Object.keys(shape)) : undefined,
  })
}

function choice<const Names extends readonly string[]>(what: string, names: Names) {
  return z.enum(names, {
    error: ({ input }) =>
      typeof input === 'string' ? unknownName(what, input, names) : `expected a ${what}, not ${quote(input)}`,
  })
}

const code = <F>() =>
  z.custom<F>((input) => typeof input === 'function', 'expected a function, which only a .ts or .js file can hold')

const text = z.string().min(1)
const flag = z.boolean().optional()
const count = z.int().min(0)
const names = z.array(text).min(1)
const scalar = z.union([z.string(), z.number(), z.boolean(), z.null()])
const decimal = z.union([z.string(), z.number()])
const filter = z.record(z.string(), z.unknown()).describe('A filter, as in { state: { _eq: "HGO" } }')
const identifier = z
  .string()
  .regex(/^(?!__)[A-Za-z_]\w*$/, 'a name has letters, digits and "_", and starts with neither a digit nor "__"')

const source = object({
  url: text.describe('postgres://, mysql://, mariadb://, mongodb:// or sqlite:; ${NAME} comes from the environment'),
  readOnly: flag,
  pool: z.int().min(1).optional().describe('The most connections'),
  commit: choice('way to commit', ['auto', 'compensate']).optional(),
  bookkeeping: flag.describe('false: Entente creates no table here'),
  ordering: choice('ordering', ['ticket']).optional(),
  adapter: z
    .custom<Adapter>((input) => typeof Object(input).open === 'function', 'expected an adapter, with a method "open"')
    .optional(),
})

const typeName = choice('type', [...typeNames, ...typeNames.map((name) => `${name}?` as const)])

const field = z
  .union([
    typeName,
    object({
      type: typeName,
      nullable: flag,
      scale: count.max(1000).optional().describe('Digits after the point of a numeric'),
      values: z.array(z.string()).min(1).optional().describe('The allowed strings'),
      default: z.unknown().optional().describe('What an insert that omits the field writes'),
      generated: flag.describe('The source supplies the value'),
      description: z.string().optional(),
    }),
  ])
  .meta({ id: 'field' })

const columnOptions = object({
  column: text.optional(),
  columns: names.optional().describe('Several columns, joined by "separator"'),
  constant: z.unknown().optional().describe('What this part does not store'),
  separator: z.string().optional(),
  part: count.optional().describe('Which piece between separators, from 0'),
  trim: flag.describe('Drop trailing blanks'),
  nulls: z.array(scalar).optional().describe('Local values that mean null'),
  default: z.unknown().optional().describe('What a local null reads as'),
  factor: decimal.optional().describe('global = local × factor + offset'),
  offset: decimal.optional(),
  codes: z.record(z.string(), z.unknown()).optional().describe('Local code to global value'),
  format: text.optional().describe('As DD/MM/YYYY, or unix, or unix_ms'),
  zone: text.optional().describe('The IANA zone of a zoneless time'),
  lookup: object({ source: text, schema: text.optional(), table: text, local: text, global: text }).optional(),
  read: code<(local: unknown) => unknown>().optional(),
  write: code<(global: unknown) => unknown>().optional(),
})

const placement = object({
  name: text.optional(),
  where: filter.optional(),
  follows: object({ relation: text, fragment: text }).optional(),
  source: text.optional(),
  schema: text.optional(),
  table: text.optional(),
  unnest: text.optional().describe('The path of an array: a row per element'),
  columns: z.union([names, z.record(z.string(), z.union([text, columnOptions]))]).optional(),
  fixed: z.record(text, scalar).optional().describe('Local values that reads require and inserts write'),
  get union() {
    return z.array(placement).min(1).optional().describe('Horizontal fragments')
  },
  get join() {
    return z.array(placement).min(1).optional().describe('Vertical fragments')
  },
  get merge() {
    return z.array(placement).min(1).optional().describe('Overlapping records of the same things')
  },
  get replicas() {
    return z.array(placement).min(1).optional().describe('Copies; the first is the primary')
  },
  write: choice('way to write', ['all', 'primary', 'majority']).optional(),
  localWrites: flag,
})

const relation = object({
  one: text.optional(),
  many: text.optional(),
  on: z.record(z.string(), text).describe('A field of this entity to a field of the other'),
  enforce: flag,
  onDelete: choice('action', ['restrict', 'cascade', 'set_null']).optional(),
})

const rule = object({
  check: filter.optional(),
  unique: names.optional(),
  transition: code<(before: PlainRow, after: PlainRow) => boolean>().optional(),
  assert: code<(tx: Tx) => boolean | Promise<boolean>>().optional(),
  deferred: flag.describe('Judged at commit'),
  message: text.optional(),
})

const grant = object({ fields: z.array(text).optional(), where: filter.optional() }).optional()

const entity = object({
  description: z.string().optional(),
  key: names,
  fields: z.record(identifier, field),
  from: placement,
  relations: z.record(identifier, relation).optional(),
  rules: z.record(identifier, rule).optional(),
  access: z.record(text, object({ select: grant, insert: grant, update: grant, delete: grant })).optional(),
})

const procedure = object({
  description: z.string().optional(),
  args: z.record(identifier, field).optional(),
  returns: field,
  roles: z.array(text).optional().describe('Who may call it, besides the admin'),
  run: code<Procedure['run']>(),
})

const limit = (name: string) => {
  const positive = z.int().min(name === 'queueLength' || name === 'aliases' ? 0 : 1)
  return (name === 'queryMs' || name === 'transactionMs' ? positive.max(delayMsMax) : positive).optional()
}

const federationSchema = object({
  $schema: z.string().optional(),
  name: text.optional(),
  sources: z.record(text, source),
  entities: z.record(identifier, entity),
  procedures: z.record(identifier, procedure).optional(),
  transactions: object({
    scheduler: choice('scheduler', ['locking', 'timestamp', 'optimistic']).optional(),
    deadlock: choice('deadlock policy', ['detect', 'wait-die', 'wound-wait', 'timeout']).optional(),
    retries: count.optional(),
    timeoutMs: z.int().min(1).max(delayMsMax).optional(),
    log: text.optional().describe('The decision log: sqlite: or postgres://'),
  }).optional(),
  auth: object({
    adminSecret: text.optional(),
    jwt: object({
      secret: text.optional(),
      jwksUrl: text.optional(),
      issuer: text.optional(),
      audience: text.optional(),
    }).optional(),
    anonymousRole: text.optional(),
  }).optional(),
  limits: object(Object.fromEntries(Object.keys(defaultLimits).map((name) => [name, limit(name)]))).optional(),
  analytics: object({ trino: text, catalogs: z.record(z.string(), text).optional() }).optional(),
})

export type FederationSpec = z.infer<typeof federationSchema>
export type EntitySpec = z.infer<typeof entity>
export type FieldSpec = z.infer<typeof field>
export type PlacementSpec = z.infer<typeof placement>
export type ColumnSpec = z.infer<typeof columnOptions>
export type RelationSpec = z.infer<typeof relation>
export type RuleSpec = z.infer<typeof rule>

/** For editors, to complete and check a federation file in JSON or YAML. */
export function federationJsonSchema(): Record<string, unknown> {
  return {
    title: 'Entente federation',
    ...z.toJSONSchema(federationSchema, { target: 'draft-7', unrepresentable: 'any' }),
  }
}

type Issue = z.core.$ZodIssue

const depthMax = 256

export function checkShape(config: unknown): FederationSpec {
  refuseHazards(config, [])
  const result = federationSchema.safeParse(config, { reportInput: true })
  if (result.success) return result.data
  throw problemOf(result.error.issues, [])
}

/** Refuses input that the schema would silently drop, or recurse into without end. */
function refuseHazards(input: unknown, path: ConfigPath): void {
  if (!isPlainObject(input) && !Array.isArray(input)) return
  if (path.length > depthMax) throw new ConfigProblem(path.slice(0, 4), 'is nested too deeply, or contains itself')
  for (const [key, member] of Object.entries(input)) {
    if (key === '__proto__') throw new ConfigProblem([...path, key], 'cannot be used as a key')
    if (member === undefined && guards(path, key))
      throw new ConfigProblem([...path, key], 'is undefined; leave it out if that is meant')
    if (key !== 'adapter') refuseHazards(member, [...path, Array.isArray(input) ? Number(key) : key])
  }
}

/** An unset `process.env.SECRET` or a misspelt import must not switch a protection off. */
const guards = ([top, , member, , action]: ConfigPath, key: string): boolean =>
  (top === 'auth' && key === 'adminSecret') || (top === 'entities' && member === 'access' && action !== undefined)

function problemOf(issues: readonly Issue[], outer: ConfigPath): ConfigProblem {
  // A misspelt key also leaves the right one missing, and is the better thing to report.
  const issue = (issues.find(({ code }) => code === 'unrecognized_keys') ?? issues[0]) as Issue
  const path = [...outer, ...(issue.path as ConfigPath)]
  switch (issue.code) {
    case 'unrecognized_keys':
      return new ConfigProblem([...path, ...issue.keys.slice(0, 1)], issue.message)
    case 'invalid_key':
      return problemOf(issue.issues, path)
    case 'invalid_union': {
      const meant = issue.errors.find((branch) => !branch.some((inner) => isOtherKind(inner, issue.input)))
      return meant ? problemOf(meant, path) : wrongKind(path, issue.errors.flat(), issue.input)
    }
    case 'invalid_type':
      return wrongKind(path, [issue], issue.input)
    case 'too_small':
      return new ConfigProblem(
        path,
        issue.origin === 'number' ? `must be at least ${issue.minimum}` : 'must not be empty',
      )
    case 'too_big':
      return new ConfigProblem(path, `must be at most ${issue.maximum}`)
    default:
      return new ConfigProblem(path, issue.input === undefined ? 'is missing' : issue.message)
  }
}

const isOtherKind = ({ code, path }: Issue, input: unknown): boolean =>
  path.length === 0 && (code === 'invalid_type' || (code === 'invalid_value' && typeof input !== 'string'))

const kinds: Readonly<Record<string, string>> = {
  string: 'text',
  number: 'a number',
  int: 'a whole number',
  boolean: 'true or false',
  array: 'a list',
  object: 'an object',
  record: 'an object',
}

/** Names the kind of the value and never the value, which may be a secret. */
function wrongKind(path: ConfigPath, issues: readonly Issue[], input: unknown): ConfigProblem {
  if (input === undefined) return new ConfigProblem(path, 'is missing')
  const expected = issues.map((issue) => (issue.code === 'invalid_type' ? issue.expected : 'string'))
  const spell = (kind: string): string => kinds[kind] ?? kind
  const what = typeof input === 'number' && expected.includes('int') ? input : spell(kindOf(input))
  return new ConfigProblem(path, `expected ${expected.map(spell).join(' or ')}, not ${what}`)
}

function kindOf(input: unknown): string {
  if (input === null) return 'null'
  return Array.isArray(input) ? 'array' : typeof input
}
