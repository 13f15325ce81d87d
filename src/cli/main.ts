#!/usr/bin/env node
import { CommanderError } from 'commander'
import { EntenteError, messageOf } from '../runtime/index.ts'
import { print, printable } from './print.ts'
import { createProgram } from './program.ts'

// A reader such as `head` may leave before the output ends.
process.stdout.on('error', () => process.exit())

try {
  await createProgram().parseAsync()
} catch (error) {
  if (error instanceof CommanderError) process.exitCode = error.exitCode === 0 ? 0 : 2
  else report(error)
}

function report(error: unknown): void {
  const { code, retryable } = error instanceof EntenteError ? error : { code: 'INTERNAL', retryable: false }
  const message = messageOf(error)
  process.exitCode = 1
  if (process.argv.includes('--json')) print(JSON.stringify({ errors: [{ message, extensions: { code, retryable } }] }))
  else process.stderr.write(`${code}: ${message.split('\n').map(printable).join('\n')}\n`)
}
