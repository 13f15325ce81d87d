/** Writes a draft as the text of a federation file. */
import { stringify } from 'yaml'
import { isPlainObject } from '../../values/index.ts'
import type { FederationDraft } from './contract.ts'

const lineWidth = 120

/** Names and values come from the databases. None may end a string or a comment, or act on a terminal. */
const visible = (text: string): string =>
  text.replace(/[\p{Cc}\u2028\u2029]/gu, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`)

const quoted = (text: string): string => `'${visible(text.replace(/['\\]/g, '\\$&'))}'`
const keyText = (key: string): string => (/^[A-Za-z_]\w*$/.test(key) ? key : quoted(key))

const membersOf = (value: object): [string, unknown][] => Object.entries(value).filter(([, item]) => item !== undefined)

/** A value as TypeScript, on one line. YAML reads it too. */
export function inline(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(inline).join(', ')}]`
  if (!isPlainObject(value)) return typeof value === 'string' ? quoted(value) : String(value)
  const members = membersOf(value).map(([key, item]) => `${keyText(key)}: ${inline(item)}`)
  return members.length > 0 ? `{ ${members.join(', ')} }` : '{}'
}

const indented = (lines: readonly string[]): string[] => lines.map((line) => line && `  ${line}`)

/** One member of an object, on several lines if it is too long for one. */
function member(key: string, value: unknown, depth: number): string[] {
  const line = `${keyText(key)}: ${inline(value)},`
  return depth * 2 + line.length <= lineWidth || !isPlainObject(value) ? [line] : block(key, value, depth)
}

function block(key: string, value: object, depth: number): string[] {
  const members = membersOf(value).flatMap(([name, item]) => member(name, item, depth + 1))
  return [`${keyText(key)}: {`, ...indented(members), '},']
}

/** Prose is wrapped. A line that starts with a blank is code, and stays whole. */
function comment(mark: string, notes: readonly string[]): string[] {
  const wrapped = (line: string): string[] =>
    line.startsWith(' ') ? [line] : (line.match(/\S.{0,108}(?= |$)|\S+/g) ?? [])
  return notes.flatMap((note) => note.split('\n').map(visible).flatMap(wrapped)).map((line) => `${mark} ${line}`)
}

const heading = 'Each table is an entity. The comments propose what to link or unite; `entente check` tests your edits.'

function asProgram({ sources, entities, notes }: FederationDraft): string[] {
  const blocks = entities.flatMap(({ name, config, usable, notes, proposals }, index) => [
    ...(index > 0 ? [''] : []),
    ...comment('//', [...notes, ...proposals]),
    ...block(name, config, 2).map((line) => (usable ? line : `// ${line}`)),
  ])
  return [
    ...comment('//', [heading, ...notes]),
    "import { defineFederation } from 'entente-db'",
    '',
    'export default defineFederation({',
    ...indented([...block('sources', sources, 1), 'entities: {', ...indented(blocks), '},']),
    '})',
  ]
}

function asYaml({ sources, entities, notes }: FederationDraft): string[] {
  const linesOf = (value: object): string[] =>
    stringify(value, { lineWidth: 0, blockQuote: false }).trimEnd().split('\n')
  const blocks = entities.flatMap(({ name, config, usable, notes, proposals }) => [
    ...comment('#', [...notes, ...proposals]),
    ...linesOf({ [name]: config }).map((line) => (usable ? line : `# ${line}`)),
  ])
  const opening = entities.some(({ usable }) => usable) ? 'entities:' : 'entities: {}'
  return [...comment('#', [heading, ...notes]), ...linesOf({ sources }), opening, ...indented(blocks)]
}

/** Without comments, so that any program can read it. */
function asJson({ sources, entities }: FederationDraft): string[] {
  const served = entities.filter(({ usable }) => usable).map(({ name, config }) => [name, config])
  return [JSON.stringify({ sources, entities: Object.fromEntries(served) }, null, 2)]
}

const forms = new Map([
  ...['.ts', '.mts', '.js', '.mjs'].map((extension) => [extension, asProgram] as const),
  ...['.yaml', '.yml'].map((extension) => [extension, asYaml] as const),
  ['.json', asJson],
])

export const writableExtensions = [...forms.keys()]

export const renderDraft = (draft: FederationDraft, extension: string): string =>
  `${(forms.get(extension) ?? asProgram)(draft).join('\n')}\n`
