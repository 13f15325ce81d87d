/** Lists too long for memory, in a temporary file that SQLite removes by itself. */
import Sqlite from 'better-sqlite3'

/** Lists are matched by `value`. The `note` says whose value it is. */
export interface Item {
  readonly value: string
  readonly note: string
}

/** A list's table. */
export type List = `list${number}`

export class Scratch {
  readonly #database = new Sqlite('')
  #lists = 0

  async save(batches: AsyncIterable<readonly Item[]>): Promise<List> {
    const list: List = `list${this.#lists++}`
    this.#database.exec(`create table ${list} (value text, note text)`)
    const insert = this.#database.prepare(`insert into ${list} values (?, ?)`)
    const add = this.#database.transaction((items: readonly Item[]) => {
      for (const { value, note } of items) insert.run(value, note)
    })
    for await (const items of batches) add(items)
    this.#database.exec(`create index ${list}_order on ${list} (value, note)`)
    return list
  }

  isEmpty(list: List): boolean {
    return this.#database.prepare(`select 1 from ${list} limit 1`).get() === undefined
  }

  /** The items whose values are in each of the lists `within`, and in none of the lists `outside`. */
  select(list: List, { within = [], outside = [] }: { within?: List[]; outside?: List[] }): Iterable<Item> {
    const has = (other: List): string => `exists (select 1 from ${other} where value = item.value)`
    const conditions = ['true', ...within.map(has), ...outside.map((other) => `not ${has(other)}`)]
    return this.#rows(`select * from ${list} as item where ${conditions.join(' and ')} order by rowid`)
  }

  /** The items whose values the other list has more than once. */
  repeatedIn(list: List, other: List): Iterable<Item> {
    const repeated = `select value from ${other} group by value having count(*) > 1`
    return this.#rows(`select * from ${list} where value in (${repeated}) order by rowid`)
  }

  /** Each value that the list has more than once, with all its notes in one. */
  repeated(list: List): Iterable<Item> {
    const notes = `substr(group_concat(note, ' and ' order by note), 1, 200)`
    return this.#rows(`select value, ${notes} as note from ${list} group by value having count(*) > 1`)
  }

  /** The values that have another note in the second list. */
  changed(first: List, second: List): Iterable<Item & { readonly other: string }> {
    return this.#rows(
      `select value, a.note, b.note as other from ${first} as a join ${second} as b using (value) where a.note <> b.note`,
    )
  }

  /** For each value, how many of its items both lists have, and the notes of the first few. */
  *common(first: List, second: List, notesMax: number): Iterable<{ value: string; count: number; notes: string[] }> {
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
