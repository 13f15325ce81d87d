/** The thread that writes a SQLite log, so that no fsync stalls the event loop. Each message is one transaction. */
import { parentPort, workerData } from 'node:worker_threads'
import { messageOf, must } from '../../../runtime/index.ts'
import { checksumOf } from '../rows.ts'
import {
  areInPlace,
  type Inodes,
  type LogCommand,
  type LogWriteFailure,
  openDurably,
  sqliteCodeOf,
  statements,
} from './format.ts'

const { path, inodes } = workerData as { path: string; inodes: Inodes }
const port = must(parentPort)
const db = openDurably(path)
const prepared = new Map(Object.entries(statements).map(([name, text]) => [name, db.prepare(text)]))

/** These errors occur before the commit record is complete, so nothing was written. A failed fsync comes later. */
const nothingWritten = ['SQLITE_FULL', 'SQLITE_IOERR_WRITE']

let committing = false

const transaction = db.transaction((commands: readonly LogCommand[]) => {
  for (const [name, ...values] of commands) {
    if (name === 'add') values.push(checksumOf(String(values[0]), String(values[3])))
    must(prepared.get(name)).run(values)
  }
  committing = true
})

function write(commands: readonly LogCommand[]): LogWriteFailure | null {
  committing = false
  try {
    if (!areInPlace(inodes)) throw new Error('its file or its lock was removed or replaced')
    transaction.immediate(commands)
    return null
  } catch (error) {
    return { message: messageOf(error), unsure: committing && !nothingWritten.includes(sqliteCodeOf(error) ?? '') }
  }
}

port.on('message', (commands: readonly LogCommand[] | 'close') => {
  if (commands !== 'close') return port.postMessage(write(commands))
  db.close()
  port.close()
})
