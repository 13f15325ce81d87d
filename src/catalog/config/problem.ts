import { EntenteError, hasCode, unknownName } from '../../runtime/index.ts'
import { readInput, type TypeName, type Value } from '../../values/index.ts'

/** A place in the federation file. */
export type ConfigPath = readonly (string | number)[]

/** A mistake in the federation file, which knows its place so that the loader can add the line. */
export class ConfigProblem extends EntenteError {
  readonly path: ConfigPath

  constructor(path: ConfigPath, problem: string) {
    super('BAD_CONFIG', path.length === 0 ? problem : `${spell(path)}: ${problem}`)
    this.path = path
  }
}

function spell(path: ConfigPath): string {
  const steps = path.map((step) =>
    typeof step === 'string' && /^[\w$-]+$/.test(step) ? `.${step}` : `[${JSON.stringify(step)}]`,
  )
  return steps.join('').replace(/^\./, '')
}

export function named<T>(known: ReadonlyMap<string, T>, what: string, name: string, path: ConfigPath): T {
  const found = known.get(name)
  if (found === undefined) throw new ConfigProblem(path, unknownName(what, name, known.keys()))
  return found
}

export function allNamed<T>(
  known: ReadonlyMap<string, T>,
  what: string,
  names: readonly string[],
  path: ConfigPath,
): T[] {
  return names.map((name, index) => {
    if (names.indexOf(name) < index) throw new ConfigProblem([...path, index], `the ${what} "${name}" is listed twice`)
    return named(known, what, name, [...path, index])
  })
}

/** Runs a reader of request input on a part of the file, and reports its error as a mistake at `path`. */
export function withinPath<T>(path: ConfigPath, read: () => T): T {
  try {
    return read()
  } catch (error) {
    throw hasCode(error, 'BAD_INPUT', 'LIMIT_EXCEEDED') ? new ConfigProblem(path, error.message) : error
  }
}

export function configValueAt(
  path: ConfigPath,
  { name, type }: { name: string; type: TypeName },
  input: unknown,
): Value {
  return withinPath(path, () => readInput(type, input, name))
}
