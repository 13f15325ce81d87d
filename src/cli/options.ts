/** What the commands have in common. */
import { type Command, InvalidArgumentError } from 'commander'

export interface FileOptions {
  readonly config?: string
}

export interface ResultOptions extends FileOptions {
  readonly json?: boolean
}

/** A command that takes `-c FILE`, with an example in its help. */
export function command(parent: Command, signature: string, description: string, example: string): Command {
  return parent
    .command(signature)
    .description(description)
    .option('-c, --config <file>', 'the federation file (default: federation.config.* in this folder)')
    .addHelpText('after', `\nExample:\n  ${example}`)
}

/** The same, for one that prints a result. */
export const reporting = (...given: Parameters<typeof command>): Command =>
  command(...given).option('--json', 'print JSON')

export function parsePort(text: string): number {
  if (/^\d{1,5}$/.test(text) && Number(text) < 65_536) return Number(text)
  throw new InvalidArgumentError('A port is a number from 0 to 65535.')
}
