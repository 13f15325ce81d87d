import { statSync } from 'node:fs'
import { join } from 'node:path'
import { parse } from 'dotenv'
import type { Environment } from '../urls.ts'
import { readText } from './text.ts'

/** The process's variables over those of the folder's `.env`. The process's own are left as they are. */
export function readEnvironment(folder: string): Environment {
  const path = join(folder, '.env')
  const saved = statSync(path, { throwIfNoEntry: false })?.isFile() ? parse(readText(path)) : {}
  return { ...saved, ...Object.fromEntries(Object.entries(process.env).filter(([, value]) => value)) }
}
