#!/usr/bin/env node
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { Command, CommanderError } from 'commander'
import { EntenteError, messageOf } from '../values/errors.ts'
import { addCheck } from './commands/check.ts'
import { addCopies } from './commands/copies.ts'
import { addDemo } from './commands/demo.ts'
import { addInit } from './commands/init.ts'
import { addLog } from './commands/log.ts'
import { addExplain, addQuery, addSchema } from './commands/query.ts'
import { addServe } from './commands/serve.ts'
import { addTrino } from './commands/trino.ts'
import { addRecover, addTxn } from './commands/txn.ts'
import { packageFolder } from './package.ts'
import { print, printable } from './print.ts'

const { version } = JSON.parse(readFileSync(join(packageFolder, 'package.json'), 'utf8')) as { version: string }

const program = new Command('entente')
  .description('Serves PostgreSQL, MySQL, SQLite and MongoDB databases as one.')
  .version(version)
  .addHelpText('after', '\nExample:\n  entente demo')
  .exitOverride()

for (const add of [
  addServe,
  addDemo,
  addInit,
  addCheck,
  addQuery,
  addExplain,
  addSchema,
  addTxn,
  addRecover,
  addCopies,
  addLog,
  addTrino,
])
  add(program)

// A reader such as `head` may leave before the output ends.
process.stdout.on('error', () => process.exit())

try {
  await program.parseAsync()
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
