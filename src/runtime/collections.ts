/** Helpers for maps and lists, and collections that spare the garbage collector. */

interface Store<K, V> {
  get(key: K): V | undefined
  set(key: K, value: V): unknown
}

/** The map's value for the key, which is made and kept if there is none. */
export function entry<K, V>(map: Store<K, V>, key: K, make: () => NoInfer<V>): V {
  let value = map.get(key)
  if (value === undefined) {
    value = make()
    map.set(key, value)
  }
  return value
}

/** Computes once for each object, and keeps the result no longer than the object lives. */
export function perObject<K extends object, V>(compute: (key: K) => V): (key: K) => V {
  const results = new WeakMap<K, V>()
  return (key) => results.get(key) ?? entry(results, key, () => compute(key))
}

export function groupBy<T, K>(items: Iterable<T>, keyOf: (item: T) => K): Map<K, T[]> {
  const groups = new Map<K, T[]>()
  for (const item of items) entry(groups, keyOf(item), () => []).push(item)
  return groups
}

export function* chunksOf<T>(items: readonly T[], size: number): Generator<T[]> {
  for (let start = 0; start < items.length; start += size) yield items.slice(start, start + size)
}

export const sum = (numbers: readonly number[]): number => numbers.reduce((total, number) => total + number, 0)

/*
 * Long-lived collections whose members come and go with every request.
 *
 * When V8 rehashes a `Set` or a `Map` of the old generation, the discarded table keeps its entries until the next full
 * collection. So all that a finished request could reach survives the young generation, which makes garbage collection
 * several times as costly. These collections hold each member in a cell, and empty the cell when the member is deleted.
 */

interface Cell<V> {
  value: V | undefined
}

export class TransientMap<K extends string | number, V extends object> {
  readonly #cells = new Map<K, Cell<V>>()

  get size(): number {
    return this.#cells.size
  }

  get(key: K): V | undefined {
    return this.#cells.get(key)?.value
  }

  set(key: K, value: V): void {
    const cell = this.#cells.get(key)
    if (cell) cell.value = value
    else this.#cells.set(key, { value })
  }

  delete(key: K): void {
    const cell = this.#cells.get(key)
    if (cell) cell.value = undefined
    this.#cells.delete(key)
  }

  *[Symbol.iterator](): IterableIterator<[K, V]> {
    for (const [key, { value }] of this.#cells) if (value) yield [key, value]
  }
}

/** Iterates in the order of insertion, and may be changed meanwhile, like a `Set`. */
export class TransientSet<T extends object> {
  readonly #cells = new Set<Cell<T>>()
  readonly #cellOf = new WeakMap<T, Cell<T>>()

  get size(): number {
    return this.#cells.size
  }

  has(member: T): boolean {
    return this.#cellOf.has(member)
  }

  add(member: T): void {
    if (this.has(member)) return
    const cell = { value: member }
    this.#cellOf.set(member, cell)
    this.#cells.add(cell)
  }

  delete(member: T): boolean {
    const cell = this.#cellOf.get(member)
    if (!cell) return false
    cell.value = undefined
    this.#cellOf.delete(member)
    return this.#cells.delete(cell)
  }

  *[Symbol.iterator](): IterableIterator<T> {
    for (const { value } of this.#cells) if (value) yield value
  }
}
