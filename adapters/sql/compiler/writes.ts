/** Inserts, updates and deletes as batches of SQL. */
import { LRUCache } from 'lru-cache'
import { chunksOf, EntenteError, groupBy, perObject } from '../../../src/runtime/index.ts'
import type { Column, Delete, Insert, LocalFilter, RowMatch, Select, Update } from '../../../src/source/index.ts'
import { among, and, keyOf, type Row, subtractDecimals, type TypeName, type Value } from '../../../src/values/index.ts'
import { cannotAdd } from '../codecs/capacity.ts'
import { allOf, type ComparableTerm, isNullSql } from '../codecs/codec.ts'
import { decimalOf, int32, int64, isWithin, type NumberRange } from '../codecs/numbers.ts'
import { type KeyColumn, membership, yes } from './conditions.ts'
import type { Parameter, SqlCompiler, WriteBatch } from './contract.ts'
import type { ColumnUse, Dialect } from './dialect.ts'
import { resultList } from './select.ts'
import { type CommandBuilder, columnUseOf, mark, sqlTable, withPlaceholders } from './template.ts'

const batchRowsMax = 1000
const batchParametersMax = 16_384
/** Well under the smallest packet that a server takes by default. */
const batchBytesMax = 1024 * 1024
/** Inserts of more rows than this are too varied in length to keep prepared. */
const preparedRowsMax = 8
/** The characters of the finished statements that are kept. */
const keptTextMax = 1024 * 1024

type Tuples = RowMatch['tuples']
type Writes = Pick<SqlCompiler, 'encode' | 'insert' | 'update' | 'delete' | 'matching'>

export function writesOf(dialect: Dialect): Writes {
  const { knex } = dialect
  const openings = new LRUCache<string, string>({ max: 1000 })

  /** Building is slow beside the rest of a small write, so a statement's opening is built once. */
  const opening = (key: string, build: () => { toSQL(): { sql: string } }): string => {
    const known = openings.get(key) ?? build().toSQL().sql
    openings.set(key, known)
    return known
  }

  const useIn = perObject((column: Column) => columnUseOf(dialect, column))
  const numbered = new LRUCache<string, string>({
    maxSize: keptTextMax,
    sizeCalculation: (sql) => sql.length,
    memoMethod: (marked) => withPlaceholders(marked, dialect.placeholder),
  })
  const batch = (marked: string, { params, once }: CommandBuilder, size: number): WriteBatch => {
    const sql = once ? withPlaceholders(marked, dialect.placeholder) : numbered.memo(marked)
    return { sql, params, once, size }
  }

  const matched = (match: RowMatch, before: string, params: readonly Parameter[], after: string): WriteBatch[] =>
    sharesOf(match).map((tuples) => {
      const draft: CommandBuilder = { params: [...params], once: false }
      return batch(
        `${before} where ${matchSql(dialect, match.columns.map(useIn), tuples, draft)}${after}`,
        draft,
        tuples.length,
      )
    })

  const encode = (column: Column, value: Value): Parameter =>
    value === null ? null : dialect.encode(useIn(column), value)

  return {
    encode,

    insert(write: Insert, returning) {
      const { table, columns, rows } = write
      const { sql: name } = sqlTable(table.info)
      const overriding = (write.overriding && sqlTable(table.info).overriding) || ''
      const uses = columns.map(useIn)
      const target =
        uses.length > 0 ? `(${uses.map(({ sql }) => sql).join(', ')})${overriding} values` : dialect.defaultRow
      const start = opening(`insert ${name} ${target}`, () => knex.insert(knex.raw(target)).into(knex.raw(name)))
      const end = returningSql(returning)
      if (uses.length === 0) return rows.map(() => batch(start + end, { params: [], once: false }, 1))
      const encoded = rows.map((row) =>
        uses.map((use, index) => {
          const value = row[index] ?? null
          return value === null ? null : dialect.encode(use, value)
        }),
      )
      const slots = `(${uses.map(() => mark).join(', ')})`
      return packed(encoded).map((chunk) => {
        const draft: CommandBuilder = {
          params: [],
          once: chunk.length > preparedRowsMax && chunk.length < batchRowsMax,
        }
        for (const row of chunk) for (const parameter of row) draft.params.push(parameter)
        return batch(`${start} ${slots}${`, ${slots}`.repeat(chunk.length - 1)}${end}`, draft, chunk.length)
      })
    },

    update({ table, match, assignments }: Update, returning) {
      const name = sqlTable(table.info).sql
      const draft: CommandBuilder = { params: [], once: false }
      const names = assignments.map(({ column }) => useIn(column).sql)
      const values = assignments.map(({ column, op, value }) => {
        if (op === 'add' && value !== null) return additionSql(dialect, useIn(column), value, draft)
        draft.params.push(encode(column, value))
        return mark
      })
      const start = opening(`update ${name} ${names} ${values}`, () =>
        knex(knex.raw(name))
          .queryContext(names)
          .update(Object.fromEntries(values.map((sql, index) => [index, knex.raw(sql)]))),
      )
      return matched(match, start, draft.params, returningSql(returning))
    },

    delete({ table, match }: Delete, returning) {
      const name = sqlTable(table.info).sql
      const start = opening(`delete ${name}`, () => knex(knex.raw(name)).delete())
      return matched(match, start, [], returningSql(returning))
    },

    matching({ table, match }, output) {
      const info = sqlTable(table.info)
      const cells = resultList(output) || '1'
      const start = opening(`select ${cells} ${info.sql}`, () =>
        knex.select(knex.raw(cells)).fromRaw(`${info.sql} as t0`),
      )
      return matched(match, start, [], dialect.lock({ mode: 'update', wait: true }, [['t0', info]]))
    },
  }
}

const returningSql = (returning: readonly string[] = []): string =>
  returning.length > 0 ? ` returning ${resultList(returning)}` : ''

/** The rows in groups that are each small enough for one statement. */
function packed<T extends readonly unknown[]>(rows: readonly T[]): T[][] {
  const chunks: T[][] = []
  let chunk: T[] = []
  let bytes = Infinity
  for (const row of rows) {
    let size = 0
    for (const cell of row) size += typeof cell === 'string' || cell instanceof Buffer ? cell.length : 8
    const full = chunk.length === batchRowsMax || (chunk.length + 1) * row.length > batchParametersMax
    if (full || bytes + size > batchBytesMax) {
      chunk = []
      bytes = 0
      chunks.push(chunk)
    }
    chunk.push(row)
    bytes += size
  }
  return chunks
}

/** Each tuple once, in batches whose tuples have their nulls in the same columns. */
function sharesOf({ tuples }: RowMatch): Tuples[] {
  if (tuples.length === 1) return [tuples]
  const distinct = new Map(tuples.map((tuple) => [keyOf(tuple), tuple])).values()
  const byNulls = groupBy(distinct, (tuple) => tuple.map((value) => Number(value === null)).join(''))
  return [...byNulls.values()].flatMap(packed)
}

function matchSql(dialect: Dialect, uses: readonly ColumnUse[], tuples: Tuples, draft: CommandBuilder): string {
  const conditions: string[] = []
  const keys: KeyColumn[] = []
  for (const [index, use] of uses.entries()) {
    const codec = dialect.codec(use)
    if (tuples[0]?.[index] === null) conditions.push(isNullSql(codec))
    else if (codec.equal) keys.push({ codec, term: codec.equal, type: use.type })
    else {
      const message = `rows cannot be found by the column ${use.label} (${use.column.nativeType}) as ${use.type}`
      throw new EntenteError('READ_ONLY', `${message}: give that field the column's own type, or choose another key`)
    }
  }
  const present = conditions.length > 0 ? tuples.map((tuple) => tuple.filter((value) => value !== null)) : tuples
  if (keys.length > 0) conditions.push(membership(dialect, keys, present, draft))
  return conditions.join(' and ') || yes
}

// Adding to a column at the source. The engine knows the column's limits, but not those of the type it is read as.

/** The words that a statement fails with. */
export const unaddable = (type: TypeName): string => `the stored value or its sum does not fit the type ${type}`

const ranges: Partial<Record<TypeName, NumberRange>> = { int: int32, bigint: int64 }

function additionSql(dialect: Dialect, use: ColumnUse, amount: NonNullable<Value>, draft: CommandBuilder): string {
  if (!dialect.refusal) return dialect.add(use, amount, draft)
  const { type, column, label } = use
  const { good, ordered } = dialect.codec(use)
  const limits = type === column.type ? undefined : ranges[type]
  if (limits && !ordered) throw cannotAdd(label, column.nativeType, type)
  const safe = allOf(good, limits && ordered && roomFor(decimalOf(amount), limits, ordered, draft))
  const sum = dialect.add(use, amount, draft)
  return safe ? `case when ${safe} then ${sum} else ${dialect.refusal(use)} end` : sum
}

function roomFor(amount: string, limits: NumberRange, term: ComparableTerm, draft: CommandBuilder): string | undefined {
  const falling = amount.startsWith('-')
  const last = subtractDecimals(limits[falling ? 0 : 1], amount)
  const place = isWithin(last, int64) ? term.place(last) : undefined
  if (!place) return undefined
  draft.params.push(place.parameter)
  const strictly = falling ? place.side > 0 : place.side < 0
  return `${term.sql} ${falling ? '>' : '<'}${strictly ? '' : '='} ${term.slot}`
}

/*
 * A write may name its rows by a value that the engine cannot compare, such as JSON, or a time that is kept as text.
 * Those rows are read first, and then matched by what they store.
 */

const tuplesPerRead = 500

export const isComparable = (compiler: SqlCompiler, { columns }: RowMatch): boolean =>
  columns.every((column) => asStored(compiler, column) === column)

/** The same rows, by columns that the language's writes can compare. */
export async function comparableMatch(
  compiler: SqlCompiler,
  { table, match }: Update | Delete,
  read: (select: Select) => Promise<Row[]>,
): Promise<RowMatch> {
  if (isComparable(compiler, match)) return match
  const { columns } = match
  const stored = columns.map((column) => asStored(compiler, column))
  const tuples: Value[][] = []
  for (const chunk of chunksOf(match.tuples, tuplesPerRead)) {
    const wanted = new Set(chunk.map(keyOf))
    const where = candidates(columns, chunk)
    for (const row of await read({
      from: table,
      where,
      output: [...columns, ...stored],
      lock: { mode: 'update', wait: true },
    })) {
      if (wanted.has(keyOf(row.slice(0, columns.length)))) tuples.push(row.slice(columns.length) as Value[])
    }
  }
  return { columns: stored, tuples }
}

function asStored(compiler: SqlCompiler, column: Column): Column {
  const own = column.table.info.columns.find(({ name }) => name === column.name)?.type
  if (own === undefined || (own === column.type && own !== 'json')) return column
  const views: Column[] = [column, { ...column, type: own }, { ...column, type: 'string' }]
  return views.find((view) => compiler.grade(among(view, [])) === 'exact') ?? column
}

function candidates(columns: readonly Column[], tuples: RowMatch['tuples']): LocalFilter {
  return and(
    columns.flatMap((column, index) => {
      const values = new Set(tuples.map((tuple) => tuple[index] ?? null))
      return values.has(null) ? [] : among(column, [...values])
    }),
  )
}
