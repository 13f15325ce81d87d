import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { Command } from 'commander'
import { addCheck } from './commands/check.ts'
import { addCopies } from './commands/copies.ts'
import { addDemo } from './commands/demo.ts'
import { addInit } from './commands/init.ts'
import { addLog } from './commands/log.ts'
import { addExplain, addQuery, addSchema } from './commands/query.ts'
import { addServe } from './commands/serve.ts'
import { addTrino } from './commands/trino.ts'
import { addRecover, addTxn } from './commands/txn.ts'
import { packageFolder } from './options.ts'

/** In the order of the help. */
const adders = [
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
]

/** Every command with its options. A wrong call throws a `CommanderError`, and so does a request for help. */
export function createProgram(): Command {
  const { version } = JSON.parse(readFileSync(join(packageFolder, 'package.json'), 'utf8')) as { version: string }
  const program = new Command('entente')
    .description('Serves PostgreSQL, MySQL, SQLite and MongoDB databases as one.')
    .version(version)
    .addHelpText('after', '\nExample:\n  entente demo')
    .exitOverride()
  for (const add of adders) add(program)
  return program
}
