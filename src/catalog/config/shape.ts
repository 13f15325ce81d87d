/** Holds a config against the schema, and says what is wrong with it in one sentence. */
import type { z } from 'zod'
import { isPlainObject } from '../../values/json.ts'
import { type ConfigPath, ConfigProblem } from './problem.ts'
import { type FederationSpec, federationSchema } from './schema.ts'

type Issue = z.core.$ZodIssue

const depthMax = 256

export function checkShape(config: unknown): FederationSpec {
  refuseHazards(config, [])
  const result = federationSchema.safeParse(config, { reportInput: true })
  if (result.success) return result.data
  throw problemOf(result.error.issues, [])
}

/** What the schema would drop without a word, or follow for ever. */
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
