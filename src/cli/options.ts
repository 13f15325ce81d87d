/** What the commands have in common. */

import { fileURLToPath } from 'node:url'
import { type Command, InvalidArgumentError } from 'commander'
import type { Catalog } from '../catalog/index.ts'
import { openSources } from '../engine/index.ts'
import type { Sources } from '../source/index.ts'

export interface FileOptions {
  readonly config?: string
}

export interface ResultOptions extends FileOptions {
  readonly json?: boolean
}

/** A command with an example in its help. Without options, it serves to hold others. */
export const group = (parent: Command, name: string, description: string, example: string): Command =>
  parent.command(name).description(description).addHelpText('after', `\nExample:\n  ${example}`)

/** A command that takes `-c FILE`. */
export function command(parent: Command, signature: string, description: string, example: string): Command {
  return group(parent, signature, description, example).option(
    '-c, --config <file>',
    'the federation file (default: federation.config.* in this folder)',
  )
}

/** The same, for one that prints a result. */
export const reporting = (...given: Parameters<typeof command>): Command =>
  command(...given).option('--json', 'print JSON')

export function parsePort(text: string): number {
  if (/^\d{1,5}$/.test(text) && Number(text) < 65_536) return Number(text)
  throw new InvalidArgumentError('A port is a number from 0 to 65535.')
}

/** For a command that asks the sources itself. It takes no decision log, and so recovers nothing. */
export async function withSources<T>(catalog: Catalog, work: (sources: Sources) => Promise<T>): Promise<T> {
  const sources = await openSources(catalog)
  try {
    return await work(sources)
  } finally {
    await sources.close()
  }
}

/** Where package.json is. This module runs from `dist/src/cli`. */
export const packageFolder = fileURLToPath(new URL('../../..', import.meta.url))
