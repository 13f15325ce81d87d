/** Federation files that are plain data. Both readers keep every digit of a number, and know the line of each key. */
import * as jsonc from 'jsonc-parser'
import { isMap, isNode, isScalar, isSeq, parseDocument, visit } from 'yaml'
import { messageOf, quote } from '../../runtime/index.ts'
import { fitsDouble, parseDecimal } from '../../values/index.ts'
import type { ConfigPath } from '../config/problem.ts'
import { badFile, lineAt } from './text.ts'

export interface ParsedData {
  readonly config: unknown
  /** Where the path, or as much of it as exists, starts in the text. */
  offsetOf(path: ConfigPath): number | undefined
}

/** Where a double would change a number, it stays text, which `bigint` and `numeric` take. */
const exact = (digits: string, number: number): number | string =>
  fitsDouble(digits) ? number : (parseDecimal(digits) ?? number)

/** Takes comments and trailing commas. */
export function readJson(path: string, text: string): ParsedData {
  const errors: jsonc.ParseError[] = []
  const root = jsonc.parseTree(text, errors, { allowTrailingComma: true })
  const [error] = errors
  if (error || !root) {
    const cause = error
      ? jsonc
          .printParseErrorCode(error.error)
          .replace(/\B[A-Z]/g, ' $&')
          .toLowerCase()
      : 'it is empty'
    throw badFile(
      path,
      lineAt(text, error?.offset ?? 0),
      `this is not JSON: ${cause}${hintAt(text, error?.offset ?? 0)}`,
    )
  }
  const plain = (node: jsonc.Node): unknown => {
    const { type, children = [], offset, length, value } = node
    if (type === 'array') return children.map(plain)
    if (type !== 'object') return type === 'number' ? exact(text.slice(offset, offset + length), value) : value
    const members = new Map<string, unknown>()
    for (const property of children) {
      const [key, member] = property.children as [jsonc.Node, jsonc.Node]
      if (members.has(key.value))
        throw badFile(path, lineAt(text, key.offset), `the key ${quote(key.value)} is given twice`)
      members.set(key.value, plain(member))
    }
    return Object.fromEntries(members)
  }
  const offsetOf = (at: ConfigPath): number | undefined =>
    at.length === 0 ? undefined : (jsonc.findNodeAtLocation(root, [...at])?.offset ?? offsetOf(at.slice(0, -1)))
  return { config: plain(root), offsetOf }
}

function hintAt(text: string, offset: number): string {
  if (/['‘’“”]/.test(text[offset] ?? '')) return '; text goes in straight double quotes'
  return text[offset] === '\u00a0' ? '; there is a non-breaking space' : ''
}

export function readYaml(path: string, text: string): ParsedData {
  // Keys stay as written, so the code 01 is not 1.
  const uniqueKeys = (a: unknown, b: unknown): boolean => isScalar(a) && isScalar(b) && a.source === b.source
  // Plain errors do not quote the text, which may hold a password.
  const document = parseDocument(text, { prettyErrors: false, merge: true, uniqueKeys })
  const [error] = [...document.errors, ...document.warnings]
  if (error) throw badFile(path, lineAt(text, error.pos[0]), `this is not YAML: ${error.message}`)
  visit(document, {
    Scalar(role, node) {
      if (node.source === undefined || typeof node.value === 'symbol') return
      if (role === 'key') node.value = node.source
      else if (typeof node.value === 'number')
        node.value = /^0\d/.test(node.source) ? node.source : exact(node.source, node.value)
    },
  })
  const offsetOf = (at: ConfigPath): number | undefined => {
    if (at.length === 0) return undefined
    const [outer, last] = [at.slice(0, -1), at.at(-1)]
    const parent = document.getIn(outer, true)
    const key = isMap(parent)
      ? parent.items.find((pair) => isScalar(pair.key) && pair.key.value === last)?.key
      : undefined
    const node = isSeq(parent) ? parent.items[Number(last)] : key
    return (isNode(node) ? node.range?.[0] : undefined) ?? offsetOf(outer)
  }
  try {
    return { config: document.toJS(), offsetOf }
  } catch (cause) {
    throw badFile(path, undefined, `this is not YAML: ${messageOf(cause)}`)
  }
}
