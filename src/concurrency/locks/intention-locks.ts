/**
 * Intention locks on fragments, which make accesses conflict that share a table but no entity.
 *
 * Within one entity, keys and predicates tell exactly who conflicts, so its own intentions never clash. Another
 * entity over the same table has other keys and fields: to it, an intention to read or write is a lock on the whole
 * table. So is what a write sets off in the source, a cascade or a trigger, to every entity, its own included.
 */
import type { Entity, Field, Part, Placement } from '../../catalog/index.ts'
import { isSameKey, keyRead, keysWritten, type Sources, type TableInfo, type TableKey } from '../../source/index.ts'
import {
  and,
  isAlways,
  isNumeric,
  leavesOf,
  type NamedRow,
  type RowFilter,
  type RowTest,
  rowTest,
  satisfiable,
  type Typed,
} from '../../values/index.ts'
import type { RowChange } from '../contract.ts'

export interface IntentionLock extends TableKey {
  /** The entity whose key and predicate locks say which rows are meant; none if any row may be. */
  readonly entity: Entity | undefined
  readonly writes: boolean
  /** Whether others see a write to the table before it commits. */
  readonly exposed: boolean
  readonly conflicting: IntentionLock[]
}

interface Intentions {
  readonly read: readonly IntentionLock[]
  readonly write: readonly IntentionLock[]
  /** For a write that may set off a cascade. */
  readonly cascade: readonly IntentionLock[]
  /** The fields whose change may do so. */
  readonly referable: readonly Field[]
}

export interface LockedFragment {
  readonly part: Part
  readonly where: RowFilter<Field>
  readonly admits: RowTest<NamedRow>
  intentions: Intentions
  /** The fields that can change with an update that does not name them. */
  derived: readonly Field[]
  /** Until it is `described`, it stands for its whole source. */
  state: 'new' | 'asked again' | 'unreachable' | 'described'
  /** The description that its intentions come from. */
  info?: TableInfo
}

export const overlap = (a: TableKey, b: TableKey): boolean =>
  a.source === b.source && (a.table === b.table || a.table === null || b.table === null)

const isSameIntent = (a: IntentionLock, b: IntentionLock): boolean =>
  a.entity === b.entity && isSameKey(a, b) && a.writes === b.writes && a.exposed === b.exposed

export class FragmentLocks {
  readonly #byEntity = new Map<Entity, readonly LockedFragment[]>()
  readonly #intents: IntentionLock[] = []

  constructor(private readonly sources: Sources) {}

  reachedBy(entity: Entity, where: RowFilter<Field>): readonly LockedFragment[] {
    const all = this.#of(entity)
    return all.length === 1 ? all : all.filter((one) => isAlways(one.where) || satisfiable(and([where, one.where])))
  }

  holding(entity: Entity, rows: readonly NamedRow[]): readonly LockedFragment[] {
    const all = this.#of(entity)
    return all.length === 1 ? all : all.filter((one) => rows.some(one.admits))
  }

  /** Fetches missing table descriptions; `undefined` if there are none. A source that failed is not awaited again. */
  describe(entity: Entity, fragments: readonly LockedFragment[]): Promise<unknown> | undefined {
    let first: Promise<void>[] | undefined
    for (const fragment of fragments) {
      const info = this.sources.known(fragment.part.source, fragment.part.table)
      if (info && info === fragment.info) continue
      if (info) this.#learn(entity, fragment, info)
      else if (fragment.state === 'new') first = [...(first ?? []), this.#ask(entity, fragment)]
      else if (fragment.state === 'unreachable') {
        fragment.state = 'asked again'
        void this.#ask(entity, fragment)
      }
    }
    return first && Promise.all(first)
  }

  async #ask(entity: Entity, fragment: LockedFragment): Promise<void> {
    const info = await this.sources.table(fragment.part.source, fragment.part.table).catch(() => undefined)
    if (fragment.state === 'described') return
    if (info) this.#learn(entity, fragment, info)
    else fragment.state = 'unreachable'
  }

  #learn(entity: Entity, fragment: LockedFragment, info: TableInfo): void {
    const { source } = fragment.part
    const exposed = !info.transactional
    const own = keyRead(source, info)
    const written = keysWritten(source, info)
    const unbounded = written.some(({ table }) => table === null)
    const direct = this.#intent(own, entity, true, exposed)
    const indirect = (unbounded ? written : written.slice(1)).map((key) => this.#intent(key, undefined, true, exposed))
    fragment.state = 'described'
    fragment.info = info
    fragment.derived = derivedFields(fragment, info).filter((field) => !entity.key.includes(field))
    fragment.intentions = {
      read: [this.#intent(own, entity, false, exposed)],
      write: unbounded ? [direct, ...indirect] : [direct],
      cascade: [direct, ...indirect],
      referable: indirect.length > 0 ? referableFields(fragment, info) : [],
    }
  }

  #of(entity: Entity): readonly LockedFragment[] {
    let fragments = this.#byEntity.get(entity)
    if (!fragments) {
      fragments = placedParts(entity.from, []).map(({ part, where }): LockedFragment => {
        const whole = { source: part.source, table: null }
        const write = [this.#intent(whole, entity, true, true)]
        const read = [this.#intent(whole, entity, false, true)]
        const intentions = { read, write, cascade: write, referable: [] }
        return { part, where, admits: rowTest(where), intentions, derived: [], state: 'new' }
      })
      this.#byEntity.set(entity, fragments)
    }
    return fragments
  }

  #intent(key: TableKey, entity: Entity | undefined, writes: boolean, exposed: boolean): IntentionLock {
    const intent: IntentionLock = { ...key, entity, writes, exposed, conflicting: [] }
    const known = this.#intents.find((other) => isSameIntent(other, intent))
    if (known) return known
    this.#intents.push(intent)
    for (const other of this.#intents) {
      if (!overlap(intent, other) || !(writes || other.writes) || (entity && entity === other.entity)) continue
      intent.conflicting.push(other)
      if (other !== intent) other.conflicting.push(intent)
    }
    return intent
  }
}

/** The intention locks for reading the fragments, for these changes to them, or for any change at all. */
export function intentsOn(
  fragments: readonly LockedFragment[],
  use: 'read' | 'any change' | readonly RowChange[],
): readonly IntentionLock[] {
  const only = fragments.length === 1 ? fragments[0] : undefined
  return only ? intentsFor(only.intentions, use) : fragments.flatMap(({ intentions }) => intentsFor(intentions, use))
}

function intentsFor(intentions: Intentions, use: Parameters<typeof intentsOn>[1]): readonly IntentionLock[] {
  if (use === 'read') return intentions.read
  const cascades = use === 'any change' || use.some((change) => mayCascade(change, intentions.referable))
  return cascades ? intentions.cascade : intentions.write
}

function mayCascade({ before, after }: RowChange, referable: readonly Field[]): boolean {
  if (!before || !after) return !after
  // A number that the new row lacks may have been incremented at the source.
  return referable.some(({ name, type }) =>
    Object.hasOwn(after, name) ? before[name] !== after[name] : isNumeric(type),
  )
}

/** The fields that a foreign key can point at, and those that move a row out of the table. */
function referableFields({ part, where }: LockedFragment, { primaryKey, indexes }: TableInfo): Field[] {
  const unique = new Set([...primaryKey, ...indexes.flatMap((index) => (index.unique ? index.columns : []))])
  const stored = [...part.mappings].filter(([, { columns }]) => columns.some(({ name }) => unique.has(name)))
  return [...stored.map(([field]) => field), ...leavesOf(where).map(({ ref }) => ref)]
}

/** Those that the source computes, and those that share a column with another. */
function derivedFields({ part }: LockedFragment, info: TableInfo): Field[] {
  const used = [...part.mappings.values()].flatMap(({ columns }) => columns.map(({ name }) => name))
  const computed = new Set(info.columns.flatMap(({ name, generated }) => (generated ? [name] : [])))
  const drifts = ({ name }: Typed): boolean => computed.has(name) || used.indexOf(name) !== used.lastIndexOf(name)
  return [...part.mappings].flatMap(([field, { columns }]) => (field.generated || columns.some(drifts) ? [field] : []))
}

function placedParts(
  placement: Placement,
  outer: readonly RowFilter<Field>[],
): { part: Part; where: RowFilter<Field> }[] {
  const filters = [...outer, placement.where]
  if (placement.kind === 'part') return [{ part: placement, where: and(filters) }]
  return placement.members.flatMap((member) => placedParts(member, filters))
}
