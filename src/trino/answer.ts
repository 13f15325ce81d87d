/**
 * The rows of all of a query's blocks come back from one statement, each as its block's number, its rank and its cells.
 * Cells travel as text, so that no number passes through a double.
 */

import type { PlainRow } from '../catalog/index.ts'
import {
  type Answer,
  addTo,
  type BlockFetcher,
  type BlockRows,
  dataWriter,
  detectorOf,
  type Execution,
  errorsIn,
  fetchQuery,
  joinKey,
  type ParentRows,
  positionsOf,
  queryRow,
  sizeOf,
  textWriter,
} from '../executor/index.ts'
import { type Attr, type Block, innerOf, outerOf, type QueryPlan } from '../planner/index.ts'
import { limitExceeded, must } from '../runtime/index.ts'
import { type Cell, type Row, readStored, type TypeName, type Value } from '../values/index.ts'
import { rank, selectSql, sqlOf, type TrinoStatement } from './statement.ts'

type Sent = readonly [block: number, rank: number, cells: readonly (string | null)[]]

const flattened = (blocks: readonly Block[]): Block[] =>
  blocks.flatMap((block) => [block, ...flattened(block.children)])

/** `undefined` for a query that reads no rows. */
export function answerSql({ blocks }: QueryPlan, statement: TrinoStatement): string | undefined {
  const selects = flattened(blocks).map(({ plan, output }, number) => {
    const rows = statement.rowsOf(plan)
    const cells = output.map(({ type }, index) => textOf(type, sqlOf(rows, must(output[index]))))
    const place = rows.columns.has(rank) ? sqlOf(rows, rank) : '0'
    return selectSql(rows, [String(number), place, `array[${cells.join(', ') || "''"}]`])
  })
  return selects.length > 0 ? statement.finish(selects.join('\nunion all\n')) : undefined
}

function textOf(type: TypeName, sql: string): string {
  if (type === 'bytes') return `to_hex(${sql})`
  return type === 'timestamptz' ? `to_iso8601(${sql})` : `cast(${sql} as varchar)`
}

const cellOf = (type: TypeName, text: string | null): Cell =>
  readStored(type, type === 'bytes' && text !== null ? Buffer.from(text, 'hex') : text)

interface Received {
  readonly ranked: (readonly [number, Row])[]
  bytes: number
}

/** Collects the statement's rows, within the limits of any answer. */
export class RowReceiver {
  count = 0
  #bytes = 0
  readonly #plan: QueryPlan
  readonly #run: Execution
  readonly #blocks: readonly Block[]
  readonly #received: ReadonlyMap<Block, Received>

  constructor(plan: QueryPlan, run: Execution) {
    this.#plan = plan
    this.#run = run
    this.#blocks = flattened(plan.blocks)
    this.#received = new Map(this.#blocks.map((block) => [block, { ranked: [], bytes: 0 }]))
  }

  take(page: readonly unknown[]): void {
    const { limits } = this.#run
    for (const [number, place, cells] of page as readonly Sent[]) {
      const block = must(this.#blocks[number], 'a row of a block')
      const received = must(this.#received.get(block))
      const row = block.output.map(({ type }, index) => cellOf(type, cells[index] ?? null))
      received.ranked.push([place, row])
      received.bytes += sizeOf(row)
      this.#bytes += sizeOf(row)
      if (++this.count > limits.answerRows) throw limitExceeded(limits, 'answerRows', 'the answer has too many rows')
      if (this.#bytes > limits.memoryBytes) throw limitExceeded(limits, 'memoryBytes', 'the answer is too large')
    }
  }

  async answer(): Promise<Answer> {
    const { shape, blocks } = this.#plan
    const root: ParentRows = { layout: [], children: blocks.map((block) => this.#fetcher(block, [])) }
    const fetched = await fetchQuery(root, this.#run, [])
    return {
      data: () => dataWriter(shape, root)(queryRow, fetched) as PlainRow,
      json: () => textWriter(shape, root, this.#run.limits)(queryRow, fetched),
      errors: detectorOf(shape, root)(fetched) ? errorsIn(shape, root, fetched) : [],
    }
  }

  #fetcher(block: Block, parentLayout: readonly Attr[]): BlockFetcher {
    const { output, on } = block
    const children = block.children.map((child) => this.#fetcher(child, output))
    const ownKey = joinKey(positionsOf(output, innerOf(on)))
    const fetch: BlockFetcher['fetch'] = async (run, params): Promise<BlockRows> => {
      const { ranked, bytes } = must(this.#received.get(block))
      const rows = ranked.sort(([a], [b]) => a - b).map(([, row]) => row)
      const groups = on.length > 0 ? new Map<Value, Row[]>() : undefined
      if (groups) for (const row of rows) addTo(groups, ownKey(row), row)
      return {
        rows,
        groups,
        bytes,
        children: await Promise.all(children.map((child) => child.fetch(run, params, rows))),
      }
    }
    return { layout: output, children, parentKey: joinKey(positionsOf(parentLayout, outerOf(on))), fetch }
  }
}
