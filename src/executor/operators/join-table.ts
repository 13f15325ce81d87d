/** The right side of a hash join, by key. Most keys have one row, so only the others pay for a list. */
import type { JoinNode } from '../../planner/plan/plan.ts'
import type { Row, Value } from '../../values/types.ts'
import { addTo, type KeyReader } from './keys.ts'

const noCells: Row = []

export const widens = ({ type }: JoinNode): boolean => type === 'inner' || type === 'left'

export class JoinTable {
  /** The first row of each key. It has no cells if the join only asks whether there is one. */
  readonly first = new Map<Value, Row>()
  readonly later = new Map<Value, Row[]>()
  readonly #join: JoinNode
  readonly #keyOf: KeyReader

  constructor(join: JoinNode, keyOf: KeyReader) {
    this.#join = join
    this.#keyOf = keyOf
  }

  add(rows: readonly Row[]): void {
    const keepsCells = widens(this.#join)
    for (const row of rows) {
      const key = this.#keyOf(row)
      if (key === null) continue
      if (!keepsCells) this.first.set(key, noCells)
      else if (!this.first.has(key)) this.first.set(key, row)
      else if (!this.#join.single) addTo(this.later, key, row)
    }
  }
}
