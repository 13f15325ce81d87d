import { appendFileSync, existsSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { parse } from 'dotenv'
import type { Environment } from '../config/urls.ts'
import { readTextFile } from './text.ts'

/** The variables of the folder's `.env`, overridden by the process's. `process.env` is not modified. */
export function readEnvironment(folder: string): Environment {
  const path = join(folder, '.env')
  const saved = statSync(path, { throwIfNoEntry: false })?.isFile() ? parse(readTextFile(path)) : {}
  return { ...saved, ...Object.fromEntries(Object.entries(process.env).filter(([, value]) => value)) }
}

/** Adds to the folder's `.env`. A file in UTF-16 is saved again as UTF-8. A new one is readable only by its owner. */
export function saveVariables(folder: string, variables: ReadonlyMap<string, string>): void {
  if (variables.size === 0) return
  const path = join(folder, '.env')
  const lines = [...variables].map(([name, value]) => `${name}=${value}\n`).join('')
  const present = existsSync(path) ? readTextFile(path) : ''
  const added = present === '' || present.endsWith('\n') ? lines : `\n${lines}`
  const isUtf16 = present !== '' && readFileSync(path).includes(0)
  if (isUtf16) writeFileSync(path, present + added)
  else appendFileSync(path, added, { mode: 0o600 })
}
