/**
 * A part together with its table's description: its columns, and the conversions between their cells and the entity's
 * fields. `PartTables` caches these for all transactions.
 */
import type { Entity, Field, Mapping, Part } from '../catalog/index.ts'
import { EntenteError, entry, must } from '../runtime/index.ts'
import {
  type Column,
  type ColumnInfo,
  isUniqueIn,
  keyRead,
  type LocalFilter,
  type Lock,
  type RowMatch,
  type Source,
  type Sources,
  type Statement,
  type TableInfo,
  type TableKey,
  type TableRef,
} from '../source/index.ts'
import {
  and,
  type Cell,
  type Condition,
  cast,
  derive,
  equals,
  isNumeric,
  mapLeaves,
  type NamedRow,
  param,
  type Typed,
  type Value,
} from '../values/index.ts'
import { pathTo } from './routing.ts'
import { cellOf, fieldsIn, type PartialRow, type Tuple } from './rows.ts'

/** A field of the part, with the positions of its columns among the table's. */
export interface FieldSlot {
  readonly field: Field
  readonly mapping: Mapping
  readonly positions: readonly number[]
}

/** New values for some columns, by position. */
export type ColumnEdits = Map<number, Value>

export class PartTable {
  readonly ref: TableRef
  readonly columns: Column[] = []
  /** The fields that have columns here. Constants have none. */
  readonly slots: readonly FieldSlot[]
  /** The slots of the key's fields, in the order that `byKey` expects. */
  readonly keySlots: readonly FieldSlot[]
  readonly fixed: ColumnEdits
  /** The columns that together identify one of the part's rows in the table. */
  readonly identity: readonly number[]
  /** The columns that a write compares with what was read, where rows cannot be locked. */
  readonly content: readonly number[]
  /** The fields that have a column in common with another. */
  readonly sharedColumnFields: ReadonlySet<Field>
  /** The fields whose text the source normalises, so that it may read back differently than it was written. */
  readonly normalised: readonly Field[]
  /** Whether the source itself refuses a second row with one key. */
  readonly enforcesKey: boolean
  /** Whether the values of some field are translated through a crosswalk table. */
  readonly hasCrosswalk: boolean
  readonly keysRead: readonly TableKey[]
  readonly #constants: PartialRow = {}
  readonly #described: ReadonlyMap<string, ColumnInfo>
  readonly #statements = new Map<string, Statement>()

  constructor(
    readonly entity: Entity,
    readonly part: Part,
    readonly source: Source,
    readonly info: TableInfo,
    /** Whether a locking read blocks local applications' writes. If not, each write is a compare-and-set. */
    readonly locks: boolean,
  ) {
    this.ref = { info, unnest: part.unnest }
    this.keysRead = [keyRead(part.source, info)]
    this.#described = new Map(info.columns.map((column) => [column.name, column]))
    this.slots = [...part.mappings].flatMap(([field, declared]) => {
      const mapping = declared.fitted(info)
      if (mapping.columns.length === 0) this.#constants[field.name] = mapping.read([])
      const positions = mapping.columns.map((column) => this.#position(column))
      return positions.length > 0 ? [{ field, mapping, positions }] : []
    })
    this.hasCrosswalk = this.slots.some(({ mapping }) => mapping.crosswalk)
    this.fixed = new Map(part.fixed.map(({ column, value }) => [this.#position(column), value]))
    this.keySlots = this.slots.filter(({ field }) => entity.key.includes(field))

    const identifying = new Set([...entity.key, ...pathTo(entity.from, part).flatMap(({ where }) => fieldsIn(where))])
    const positions = this.slots.flatMap((slot) => (identifying.has(slot.field) ? slot.positions : []))
    this.identity = this.#matchable([...positions, ...this.fixed.keys()])
    this.content = this.#matchable([...this.columns.keys()])
    this.sharedColumnFields = new Set(
      this.slots.filter((slot) => this.sharingColumnWith(slot).length > 0).map(({ field }) => field),
    )
    const isNormalised = (at: number): boolean =>
      this.column(at).type === 'string' && this.described(at)?.normalised === true
    this.normalised = this.slots.filter(({ positions }) => positions.some(isNormalised)).map(({ field }) => field)
    // If a trigger replaced a key that is taken, the row that has that key would be read back as the new one.
    this.enforcesKey = !info.rewritesRows && this.keySlots.every((slot) => this.isPlain(slot)) && this.#hasUniqueKey()
  }

  column(position: number): Column {
    return must(this.columns[position])
  }

  /** The other fields that use one of this field's columns. */
  sharingColumnWith(slot: FieldSlot): FieldSlot[] {
    const uses = ({ name }: Typed): boolean => slot.mapping.columns.some((column) => column.name === name)
    return this.slots.filter((other) => other !== slot && other.mapping.columns.some(uses))
  }

  /** Whether the field is one column, without any conversion. */
  isPlain({ field, mapping }: FieldSlot): boolean {
    return mapping.expression.kind === 'column' && !mapping.crosswalk && mapping.columns[0]?.type === field.type
  }

  /** Whether an increment of the field can be sent as an increment of one numeric column. */
  adds({ field, mapping, positions }: FieldSlot): boolean {
    const stored = positions.length === 1 ? this.described(must(positions[0]))?.type : undefined
    const isLinear = mapping.linear !== undefined && !mapping.crosswalk
    const areNumbers = stored !== undefined && isNumeric(stored) && mapping.columns.every(({ type }) => isNumeric(type))
    // Doubles do not add as decimals do.
    return (
      isLinear && areNumbers && (stored === 'float') === (field.type === 'float') && !this.sharedColumnFields.has(field)
    )
  }

  described(position: number): ColumnInfo | undefined {
    return this.#described.get(this.column(position).name)
  }

  /** Whether the source may put a value of its own into the column when an insert leaves it out. */
  fills(position: number): boolean {
    const column = this.described(position)
    return column?.generated === true || column?.default !== undefined || this.info.reaches === 'any'
  }

  /** Converts cells to fields. A field that uses a crosswalk still holds its local key. */
  decode(cells: readonly Cell[]): PartialRow {
    const values = { ...this.#constants }
    for (const { field, mapping, positions } of this.slots) {
      values[field.name] = mapping.read(positions.map((position) => cells[position] ?? null))
    }
    return values
  }

  /** The column values that give these fields the row's values, in a stored row whose cells are `current`. */
  encode(slots: readonly FieldSlot[], row: NamedRow, current: readonly Cell[] = []): ColumnEdits {
    const edits: ColumnEdits = new Map()
    const cellsOf = ({ positions }: FieldSlot): Cell[] =>
      positions.map((position) => this.cellAt(position, edits, current))
    for (const slot of slots) {
      const values = must(slot.mapping.write)(cellOf(row, slot.field) as Value, cellsOf(slot))
      slot.positions.forEach((position, index) => {
        if (this.sharedColumnFields.size > 0) for (const alias of this.#aliases(position)) edits.delete(alias)
        edits.set(position, values[index] ?? null)
      })
    }
    if (this.sharedColumnFields.size === 0) return edits
    for (const slot of slots) {
      if (!this.sharedColumnFields.has(slot.field) || slot.mapping.read(cellsOf(slot)) === cellOf(row, slot.field))
        continue
      const names = [slot, ...this.sharingColumnWith(slot)].map(({ field }) => field.name).join(' and ')
      const message = `${this.entity.name}: ${names} share a column, which cannot hold their values`
      throw new EntenteError('BAD_INPUT', message)
    }
    return edits
  }

  /** The cell as it will be after the edits. */
  cellAt(position: number, edits: ColumnEdits, current: readonly Cell[]): Cell {
    if (edits.has(position)) return edits.get(position) ?? null
    const alias =
      this.sharedColumnFields.size > 0 ? this.#aliases(position).find((other) => edits.has(other)) : undefined
    if (alias === undefined) return current[position] ?? null
    return cast(this.column(alias).type, this.column(position).type, edits.get(alias) ?? null)
  }

  /** Selects every column of the rows with some keys, and perhaps of others. Its one parameter is the list of keys. */
  byKey(single: boolean, lock: Lock): Statement {
    return entry(this.#statements, `${single} ${lock.mode}`, () => {
      const fixed = [...this.fixed].map(([position, value]) => equals(this.column(position), value))
      const where = and([this.#keyFilter(single), ...fixed])
      return must(this.source.compile({ from: this.ref, where, output: this.columns, lock }), 'a statement')
    })
  }

  /** Matches the row with this key. Each field of the key must be a plain column. */
  matchKey(key: NamedRow): RowMatch {
    const { keySlots, fixed } = this
    const positions = [...keySlots.map((slot) => must(slot.positions[0])), ...fixed.keys()]
    const tuple = [...keySlots.map(({ field }) => cellOf(key, field) as Value), ...fixed.values()]
    return { columns: positions.map((position) => this.column(position)), tuples: [tuple] }
  }

  #keyFilter(single: boolean): LocalFilter {
    const keys = param<readonly Tuple[]>(0)
    const slots = this.keySlots
    if (!single && slots.length > 1 && slots.every((slot) => this.isPlain(slot))) {
      const columns = slots.flatMap(({ positions }) => positions.map((position) => this.column(position)))
      const filter: LocalFilter = { kind: 'tuples', columns, operand: keys }
      if (this.source.grade(filter) !== 'unsupported') return filter
    }
    return and(
      slots.map(({ field, mapping }, index) => {
        const ref: Field = mapping.crosswalk ? { ...field, type: 'string' } : field
        const values = derive(keys, (tuples) => [...new Set(tuples.map((tuple) => tuple[index] ?? null))])
        const condition: Condition<Field> = single
          ? { kind: 'compare', ref, op: 'eq', operand: derive(keys, (tuples) => tuples[0]?.[index] ?? null) }
          : { kind: 'in', ref, negated: false, operand: values }
        const { filter } = mapping.translate(condition)
        return mapLeaves(filter, (leaf: Condition<Typed>) => ({
          ...leaf,
          ref: { table: this.ref, ...named(leaf.ref) },
        }))
      }),
    )
  }

  #position(column: Typed): number {
    const known = this.columns.findIndex(({ name, type }) => name === column.name && type === column.type)
    return known >= 0 ? known : this.columns.push({ table: this.ref, ...named(column) }) - 1
  }

  /** Several stored texts can convert to one value, so such a column is matched by its stored text. */
  #matchable(positions: readonly number[]): number[] {
    const asStored = (position: number): number =>
      this.#isStoredAsText(position) ? this.#position({ name: this.column(position).name, type: 'string' }) : position
    return [...new Set(positions.map(asStored))]
  }

  #isStoredAsText(position: number): boolean {
    return !this.info.sampled && this.described(position)?.type === 'string'
  }

  /** The same column, read as other types. */
  #aliases(position: number): number[] {
    const { name } = this.column(position)
    return this.columns.flatMap((column, other) => (column.name === name && other !== position ? [other] : []))
  }

  #hasUniqueKey(): boolean {
    const { sampled } = this.info
    const positions = this.keySlots.flatMap((slot) => slot.positions)
    // Two stored spellings, such as '7' and '07', or an id and its text, can read as one key.
    if (sampled || positions.some((position) => this.described(position)?.type !== this.column(position).type))
      return false
    return isUniqueIn(
      this.info,
      positions.map((position) => this.column(position).name),
    )
  }
}

const named = ({ name, type }: Typed): Typed => ({ name, type })

/** Describes a part's table when a write first needs it, so that a source which is down blocks no other. */
export class PartTables {
  readonly #tables = new Map<Part, PartTable>()

  constructor(private readonly sources: Sources) {}

  isDescribed(part: Part): boolean {
    return this.sources.known(part.source, part.table) !== undefined
  }

  /** For a table that may have been altered. */
  async refresh(part: Part): Promise<void> {
    await this.sources.redescribe(part.source, part.table)
  }

  /** The part with its table's latest description. */
  async of(entity: Entity, part: Part): Promise<PartTable> {
    const source = this.sources.get(part.source)
    const info = this.sources.known(part.source, part.table) ?? (await this.sources.table(part.source, part.table))
    const locks = (await source.capabilities()).rowLocks && info.transactional && info.rowLocks !== false
    const known = this.#tables.get(part)
    if (known?.info === info && known.locks === locks) return known
    const table = new PartTable(entity, part, source, info, locks)
    this.#tables.set(part, table)
    return table
  }
}
