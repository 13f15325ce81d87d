/** Lists too long for memory, in a temporary file that SQLite removes by itself. */
import Sqlite from 'better-sqlite3'

/** Lists are matched by `value`. The `note` says whose value it is. */
export interface ScratchItem {
  readonly value: string
  readonly note: string
}

/** A list's table. */
export type ScratchList = `list${number}`

export class Scratch {
  readonly #database = new Sqlite('')
  #lists = 0

  async save(batches: AsyncIterable<readonly ScratchItem[]>): Promise<ScratchList> {
    const list: ScratchList = `list${this.#lists++}`
    this.#database.exec(`create table ${list} (value text, note text)`)
    const insert = this.#database.prepare(`insert into ${list} values (?, ?)`)
    const add = this.#database.transaction((items: readonly ScratchItem[]) => {
      for (const { value, note } of items) insert.run(value, note)
    })
    for await (const items of batches) add(items)
    this.#database.exec(`create index ${list}_order on ${list} (value, note)`)
    return list
  }

  isEmpty(list: ScratchList): boolean {
    return this.#database.prepare(`select 1 from ${list} limit 1`).get() === undefined
  }

  /** The items whose values are in each of the lists `within`, and in none of the lists `outside`. */
  select(
    list: ScratchList,
    { within = [], outside = [] }: { within?: ScratchList[]; outside?: ScratchList[] },
  ): Iterable<ScratchItem> {
    const has = (other: ScratchList): string => `exists (select 1 from ${other} where value = item.value)`
    const conditions = ['true', ...within.map(has), ...outside.map((other) => `not ${has(other)}`)]
    return this.#rows(`select * from ${list} as item where ${conditions.join(' and ')} order by rowid`)
  }

  /** The items whose values the other list has more than once. */
  repeatedIn(list: ScratchList, other: ScratchList): Iterable<ScratchItem> {
    const repeated = `select value from ${other} group by value having count(*) > 1`
    return this.#rows(`select * from ${list} where value in (${repeated}) order by rowid`)
  }

  /** Each value that the list has more than once, with all its notes in one. */
  repeated(list: ScratchList): Iterable<ScratchItem> {
    const notes = `substr(group_concat(note, ' and ' order by note), 1, 200)`
    return this.#rows(`select value, ${notes} as note from ${list} group by value having count(*) > 1`)
  }

  /** The values that have another note in the second list. */
  changed(first: ScratchList, second: ScratchList): Iterable<ScratchItem & { readonly other: string }> {
    return this.#rows(
      `select value, a.note, b.note as other from ${first} as a join ${second} as b using (value) where a.note <> b.note`,
    )
  }

  /** For each value, how many of its items both lists have, and the notes of the first few. */
  *common(
    first: ScratchList,
    second: ScratchList,
    notesMax: number,
  ): Iterable<{ value: string; count: number; notes: string[] }> {
    const both = `from ${first} as a where exists (select 1 from ${second} where value = a.value and note = a.note)`
    const counts = [
      ...this.#rows<{ value: string; count: number }>(`select value, count(*) as count ${both} group by 1`),
    ]
    const notes = this.#database.prepare<[string], string>(
      `select note ${both} and value = ? order by rowid limit ${notesMax}`,
    )
    for (const { value, count } of counts) yield { value, count, notes: notes.pluck().all(value) }
  }

  close(): void {
    this.#database.close()
  }

  *#rows<T>(sql: string): Iterable<T> {
    yield* this.#database.prepare<[], T>(sql).iterate()
  }
}
