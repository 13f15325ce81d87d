import { randomBytes } from 'node:crypto'
import { must } from '../../../runtime/index.ts'
import type { LogArchive, ReceiptRow } from '../log.ts'
import type { EntryRow } from '../rows.ts'
import { openDurably, schema, statements } from './format.ts'
import { withLock } from './log.ts'
import { hasFormat } from './reader.ts'

/** Creates the log if it is missing. */
export function openSqliteArchive(givenPath: string): Promise<LogArchive> {
  return withLock(givenPath, (path, unlock): LogArchive => {
    const db = openDurably(path)
    const atomically = async (write: () => void): Promise<void> => db.transaction(write)()
    try {
      const create = (): unknown =>
        db.exec(schema).prepare('insert into log (id) values (?)').run(randomBytes(6).toString('hex'))
      if (!hasFormat(db, path)) db.transaction(create)()
    } catch (error) {
      db.close()
      throw error
    }
    const { id, moved_to } = must(db.prepare<[], { id: string; moved_to: string | null }>('select * from log').get())
    return {
      name: path,
      id,
      movedTo: moved_to,
      epochs: db.prepare<[], number>('select epoch from reigns order by 1').pluck().all(),
      seal: async (movedTo) => void db.prepare('update log set moved_to = ?').run(movedTo),
      entries: async () => db.prepare<[], EntryRow>('select * from entries order by attempt, position').all(),
      receipts: async (afterKey, count) =>
        db
          .prepare<unknown[], ReceiptRow>('select * from receipts where key > ? and expires > ? order by key limit ?')
          .all(afterKey, Date.now(), count),
      clear: (next) =>
        atomically(() => {
          db.exec('delete from reigns; delete from entries; delete from receipts')
          db.prepare('update log set id = ?').run(next)
        }),
      add: (entries, receipts) =>
        atomically(() => {
          const [add, keep] = [db.prepare(statements.add), db.prepare(statements.keep)]
          for (const { attempt, position, at, entry, checksum } of entries)
            add.run(attempt, position, at, entry, checksum)
          for (const { key, fingerprint, answer, expires } of receipts) keep.run(key, fingerprint, answer, expires)
        }),
      open: (epochs) =>
        atomically(() => {
          db.prepare('insert into reigns select value from json_each(?)').run(JSON.stringify(epochs))
          db.exec('update log set moved_to = null')
        }),
      async close() {
        db.close()
        unlock()
      },
    }
  })
}
