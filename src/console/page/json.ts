import { isPlainObject } from '../../values/json.ts'
import { type Child, html } from './dom.ts'
import { note } from './widgets.ts'

/** More would make the page slow, and nobody reads them here. */
const tokensShownMax = 20_000

/** Indented and coloured. A number keeps all its digits. */
export function jsonView(value: unknown): Child {
  const tokens: Child[] = []
  for (const token of tokensOf(value, '\n')) {
    if (tokens.push(token) > tokensShownMax) return [html('pre', 'json', tokens), note('The rest is not shown.')]
  }
  return html('pre', 'json', tokens)
}

function* tokensOf(value: unknown, newLine: string): Iterable<Child> {
  if (typeof value === 'string') return yield html('span', 'text', JSON.stringify(value))
  const isList = Array.isArray(value)
  if (!isList && !isPlainObject(value)) return yield html('span', 'literal', String(value))
  const entries = Object.entries(value)
  const inner = `${newLine}  `
  yield isList ? '[' : '{'
  for (const [index, [key, member]] of entries.entries()) {
    yield `${index > 0 ? ',' : ''}${inner}${isList ? '' : `${JSON.stringify(key)}: `}`
    yield* tokensOf(member, inner)
  }
  yield `${entries.length > 0 ? newLine : ''}${isList ? ']' : '}'}`
}
