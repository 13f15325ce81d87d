/** Federation files that are programs. */
import { createJiti } from 'jiti'
import { EntenteError, messageOf } from '../../runtime/index.ts'
import { ExactNumber } from '../../values/index.ts'
import { defineFederation } from '../config/define.ts'
import { badFile } from './text.ts'

/** What a federation file imports from the package. It is supplied here, so the file loads where nothing is installed. */
const thePackage = { defineFederation, EntenteError, ExactNumber }

/** Runs the file and the TypeScript that it imports anew, and gives its default export. */
export async function runProgram(path: string, text: string): Promise<unknown> {
  const jiti = createJiti(path, {
    moduleCache: false,
    fsCache: false,
    interopDefault: false,
    virtualModules: { 'entente-db': thePackage },
  })
  let exported: Record<string, unknown>
  try {
    exported = Object(await jiti.evalModule(text, { filename: path, async: true, forceTranspile: true }))
  } catch (error) {
    throw badFile(path, lineOf(error, path), messageOf(error).split('\n')[0]?.trim() ?? '')
  }
  if ('default' in exported) return exported.default
  if ('sources' in exported) return { ...exported }
  throw badFile(path, undefined, 'exports no federation; write `export default defineFederation({ … })`')
}

/** A syntax error names its line. A stack's lines are those of the translated text, so they are not used. */
function lineOf(error: unknown, path: string): number | undefined {
  return Number.parseInt(messageOf(error).split(`${path}:`)[1] ?? '', 10) || undefined
}
