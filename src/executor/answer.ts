/** Fetches the rows of a query's selections: each for all its parents at once, and siblings side by side. */
import type { Attr } from '../planner/plan/plan.ts'
import type { Block } from '../planner/plan/shape.ts'
import { innerOf, outerOf } from '../planner/plan/tree.ts'
import { limitExceeded } from '../runtime/limits.ts'
import type { Params } from '../values/operand.ts'
import type { Row, Value } from '../values/types.ts'
import { type Execution, MemoryAccount } from './execution.ts'
import { addTo, joinKey, type KeyReader, keyCollector, keySender } from './operators/keys.ts'
import { append, type OperatorBuilder, positionsOf } from './operators/operator.ts'

/** The rows of one block in one run. */
export interface BlockRows {
  readonly rows: readonly Row[]
  /** By the parent's key. Absent if all parents have the same rows. */
  readonly groups: ReadonlyMap<Value, readonly Row[]> | undefined
  readonly bytes: number
  readonly children: readonly BlockRows[]
}

/** The rows that an object of the answer is written from. The query itself is one row with no cells. */
export interface ParentRows {
  readonly layout: readonly Attr[]
  readonly children: readonly BlockFetcher[]
}

export interface BlockFetcher extends ParentRows {
  readonly parentKey: KeyReader
  fetch(run: Execution, params: Params, parents: readonly Row[]): Promise<BlockRows>
}

const noRows: readonly Row[] = []
export const queryRow: Row = []
const queryRows = [queryRow]

export function rowsUnder(parent: Row, { parentKey }: BlockFetcher, { rows, groups }: BlockRows): readonly Row[] {
  return groups ? (groups.get(parentKey(parent)) ?? noRows) : rows
}

/** `workshopOf` is asked once for each block, a parent before its children. */
export function fetcherOf(
  block: Block,
  parentLayout: readonly Attr[],
  workshopOf: (block: Block) => OperatorBuilder,
): BlockFetcher {
  const builder = workshopOf(block)
  const { observer } = builder
  const operator = builder.input(block.plan)
  const children = block.children.map((child) => fetcherOf(child, operator.layout, workshopOf))
  const outer = positionsOf(parentLayout, outerOf(block.on))
  const keysOf = keyCollector(outer)
  const ownKey = joinKey(positionsOf(operator.layout, innerOf(block.on)))
  const send = block.keys && keySender(block.plan, operator, block.keys, builder)
  const { keysMax = Infinity } = block

  async function fetch(run: Execution, params: Params, parents: readonly Row[]): Promise<BlockRows> {
    const memory = new MemoryAccount(run)
    const rows: Row[] = []
    const groups = send && new Map<Value, Row[]>()
    const keep = (batch: Row[]): void => {
      memory.hold(batch)
      append(rows, batch)
      if (groups) for (const row of batch) addTo(groups, ownKey(row), row)
      if (rows.length > run.limits.answerRows) throw tooManyRows(run)
    }
    if (send) {
      const keys = keysOf(parents)
      if (keys.size <= keysMax) await send(run, params, [...keys.values()], keep)
      else {
        observer?.note(`switched: more than ${keysMax} parents, so all rows were read`)
        await operator.run(run, params, (batch) => keep(batch.filter((row) => keys.has(ownKey(row)))))
      }
    } else await operator.run(run, params, keep)
    const below = children.length > 0 && rows.length > 0 ? await fetchAll(children, run, params, rows) : []
    return { rows, groups, bytes: memory.bytes, children: below }
  }

  return { layout: operator.layout, children, parentKey: joinKey(outer), fetch }
}

async function fetchAll(
  fetchers: readonly BlockFetcher[],
  run: Execution,
  params: Params,
  parents: readonly Row[],
): Promise<BlockRows[]> {
  const [only] = fetchers
  if (only && fetchers.length === 1) return [await only.fetch(run, params, parents)]
  return Promise.all(fetchers.map((fetcher) => fetcher.fetch(run, params, parents)))
}

export async function fetchQuery(root: ParentRows, run: Execution, params: Params): Promise<BlockRows> {
  const fetched = {
    rows: queryRows,
    groups: undefined,
    bytes: 0,
    children: await fetchAll(root.children, run, params, queryRows),
  }
  checkSize(root, fetched, run)
  return fetched
}

const tooManyRows = ({ limits }: Execution): Error =>
  limitExceeded(limits, 'answerRows', 'the answer has too many rows')

/** Parents can share their children, so an answer can be far larger than the rows that it is written from. */
function checkSize(root: ParentRows, fetched: BlockRows, run: Execution): void {
  const { answerRows, memoryBytes } = run.limits
  const roughly = (of: BlockRows): number =>
    of.bytes + of.children.reduce((sum, child) => sum + of.rows.length * roughly(child), 0)
  if (roughly(fetched) <= Math.min(answerRows, memoryBytes)) return

  const total = { rows: 0, bytes: 0 }
  const visit = (level: ParentRows, { children }: BlockRows, lists: ReadonlyMap<readonly Row[], number>): void =>
    children.forEach((child, index) => {
      const fetcher = level.children[index] as BlockFetcher
      const written = new Map<readonly Row[], number>()
      let count = 0
      for (const [parents, times] of lists) {
        for (const parent of parents) {
          const rows = rowsUnder(parent, fetcher, child)
          if (child.children.length > 0) written.set(rows, (written.get(rows) ?? 0) + times)
          count += times * rows.length
        }
      }
      total.rows += count
      total.bytes += (count * child.bytes) / Math.max(1, child.rows.length)
      visit(fetcher, child, written)
    })
  visit(root, fetched, new Map([[fetched.rows, 1]]))
  if (total.rows > answerRows) throw tooManyRows(run)
  if (total.bytes > memoryBytes) throw limitExceeded(run.limits, 'memoryBytes', 'the answer is too large')
}
