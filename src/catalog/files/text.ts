import { readFileSync } from 'node:fs'
import { relative } from 'node:path'
import { EntenteError, messageOf } from '../../runtime/index.ts'

/** A file as messages name it, with the line if that is known. */
export function placeIn(path: string, line?: number): string {
  const near = relative('.', path)
  return `${near.startsWith('..') ? path : near}${line === undefined ? '' : `, line ${line}`}`
}

export const badFile = (path: string, line: number | undefined, problem: string): EntenteError =>
  new EntenteError('BAD_CONFIG', `${placeIn(path, line)}: ${problem}`)

export const lineAt = (text: string, offset: number): number => text.slice(0, offset).split('\n').length

/** The file's text with "\n" for line ends, from UTF-8 or UTF-16, with or without a byte-order mark. */
export function readTextFile(path: string): string {
  let bytes: Buffer
  try {
    bytes = readFileSync(path)
  } catch (error) {
    throw badFile(path, undefined, `cannot be read (${messageOf(error)})`)
  }
  const encoding = encodingOf(bytes)
  const decode = (fatal: boolean): string =>
    new TextDecoder(encoding, { fatal })
      .decode(bytes)
      .replace(/^\uFEFF+/, '')
      .replace(/\r+\n|\r/g, '\n')
  let text: string
  try {
    text = decode(true)
  } catch {
    const lenient = decode(false)
    const problem = `this is not ${encoding.toUpperCase()} text; save the file as UTF-8`
    throw badFile(path, lineAt(lenient, lenient.indexOf('\uFFFD')), problem)
  }
  if (text.includes('\0'))
    throw badFile(path, lineAt(text, text.indexOf('\0')), 'this is not text; save the file as UTF-8')
  // DOS tools end a file with Ctrl-Z.
  return text.endsWith('\x1a') ? text.slice(0, -1) : text
}

/** Without a byte-order mark, UTF-16 is recognised by the zero byte of the first character, which is always ASCII. */
function encodingOf([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return 'utf-16le'
  return (first === 0xfe && second === 0xff) || (first === 0 && second) ? 'utf-16be' : 'utf-8'
}
