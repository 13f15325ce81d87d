/**
 * Turns a tree of `SqlNode`s into text and parameters.
 *
 * The protected methods spell one construct each, and an engine's printer overrides those that it spells differently.
 * They return simpler nodes and have no side effects. Only `#collect` gathers parameters, as it passes their
 * placeholders, so the two cannot get out of step.
 */
import { EntenteError, invariant, must } from '../../../src/runtime/index.ts'
import type { Params } from '../../../src/values/index.ts'
import type { Parameter, SqlCommand } from './contract.ts'
import type * as Sql from './sql-node.ts'
import { fragment, parameterRows, type SqlNode, separated } from './sql-node.ts'

/** What is left of a tree when every construct has been spelt. */
type Leaf = string | Sql.RunTimeNode

const runTimeKinds = new Set(['parameter', 'parameter-rows', 'deferred', 'in-list', 'single-use'])

interface Printout {
  /** The statement's text in pieces. Null stands for a placeholder. */
  readonly chunks: (string | null)[]
  readonly params: Parameter[]
  once: boolean
}

export interface PreparedSql {
  /** The statement as `explain` and traces show it. */
  readonly text: string
  bind(params: Params): SqlCommand
}

export abstract class SqlPrinter {
  /** The most parameters that one statement may have. */
  protected abstract readonly parametersMax: number
  /** The argument of `limit` that means no limit. */
  protected readonly unlimited: string = 'all'
  /** What follows the table's name to insert one row of defaults. */
  protected readonly defaultRow: string = 'default values'

  /** Prints a statement that has no deferred nodes. */
  print(statement: SqlNode): SqlCommand {
    const { chunks, params, once } = this.#collect([statement], undefined)
    return { sql: this.#join(chunks), params, once }
  }

  /**
   * Prints the fixed parts of a statement once. `bind` then resolves only the deferred nodes, and reuses the text of
   * the previous run if they have the same shape.
   */
  prepare(statement: SqlNode): PreparedSql {
    const leaves: Leaf[] = []
    this.#walk(statement, (leaf) => {
      const last = leaves.at(-1)
      if (typeof leaf === 'string' && typeof last === 'string') leaves[leaves.length - 1] = last + leaf
      else leaves.push(leaf)
    })
    let previous: { readonly chunks: Printout['chunks']; readonly sql: string } | undefined
    return {
      text: this.#join(this.#collect(leaves, ({ shown }) => shown).chunks),
      bind: (given) => {
        const { chunks, params, once } = this.#collect(leaves, (node) => node.resolve(given))
        if (params.length > this.parametersMax) {
          const message = `a filter may send ${this.parametersMax} separate values to this source at most: put them in an _in list`
          throw new EntenteError('LIMIT_EXCEEDED', message)
        }
        if (once) return { sql: this.#join(chunks), params, once }
        if (!previous || !sameChunks(previous.chunks, chunks)) previous = { chunks, sql: this.#join(chunks) }
        return { sql: previous.sql, params }
      },
    }
  }

  /** Holds where the condition is false or null. It is text, because it becomes part of grouping keys. */
  isNotTrue(condition: string): string {
    return `(${condition}) is not true`
  }

  /** Positions start at 1. */
  protected placeholder(_position: number): string {
    return '?'
  }

  protected select(node: Sql.SelectNode): SqlNode {
    const { columns, from, joins = [], where, groupBy, orderBy, lock } = node
    const clauses = [
      fragment`select ${this.resultColumns(columns)}`,
      from ? fragment` from ${from}` : '',
      ...joins.map((join) => this.join(join)),
      where ? fragment` where ${where}` : '',
      clause(' group by ', groupBy),
      clause(' order by ', orderBy),
      this.limit(node),
      lock ? this.lock(lock) : '',
    ]
    return separated(clauses, '')
  }

  /** A driver may refuse a result column that is named like one of JavaScript's own properties, such as `__proto__`. */
  protected resultColumns(columns: readonly SqlNode[]): SqlNode {
    const safe = (column: SqlNode, index: number): SqlNode =>
      typeof column === 'string' && column.endsWith('__', column.length - 1) ? `${column} as c${index}` : column
    return columns.length > 0 ? separated(columns.map(safe)) : '1'
  }

  protected join(join: Sql.JoinClause): SqlNode {
    return join.type === 'lateral'
      ? fragment` cross join lateral (${join.query}) as ${join.alias}`
      : fragment` ${join.type} join ${join.table} on ${join.on}`
  }

  protected limit({ limit, offset }: Sql.SelectNode): SqlNode {
    if (offset) return fragment` limit ${limit ?? this.unlimited} offset ${offset}`
    return limit ? fragment` limit ${limit}` : ''
  }

  protected lock({ mode, wait, tables }: Sql.LockClause): SqlNode {
    return tables.every(({ table }) => table.rowLocks === false) ? '' : ` for ${mode}${wait ? '' : ' nowait'}`
  }

  protected sort({ expression, direction: { descending, nullsFirst } }: Sql.SortNode): SqlNode {
    return `${expression}${descending ? ' desc' : ''} nulls ${nullsFirst ? 'first' : 'last'}`
  }

  protected rowNumber({ partitionBy, orderBy }: Sql.RowNumberNode): SqlNode {
    return fragment`row_number() over (partition by ${separated(partitionBy)}${clause(' order by ', orderBy)})`
  }

  protected exists({ negated, query }: Sql.ExistsNode): SqlNode {
    return fragment`${negated ? 'not ' : ''}exists (${query})`
  }

  /** The second argument is the number of parameters that precede the list in its statement. */
  protected inList({ comparands, rows }: Sql.InListNode, _parameterCount: number): SqlNode {
    const isTuple = comparands.length > 1
    const sides = comparands.map(({ sql }) => sql).join(', ')
    const casts = comparands.map(({ parameterCast }) => parameterCast)
    return fragment`${isTuple ? `(${sides})` : sides} in (${parameterRows(casts, rows, isTuple)})`
  }

  /** No engine's own `like` has exactly Entente's meaning, so there is no default. */
  protected abstract match(node: Sql.MatchNode): SqlNode

  protected insert({ table, columns, values, overriding, skipDuplicatesOf, returning }: Sql.InsertNode): SqlNode {
    const rows = values
      ? fragment`(${separated(columns)})${overriding ? ' overriding system value' : ''} values ${values}`
      : this.defaultRow
    const onDuplicate = skipDuplicatesOf ? this.skipDuplicates(skipDuplicatesOf) : ''
    return fragment`insert into ${table} ${rows}${onDuplicate}${this.returning(returning)}`
  }

  protected skipDuplicates(_key: string): SqlNode {
    return ' on conflict do nothing'
  }

  protected update({ table, assignments, where, returning }: Sql.UpdateNode): SqlNode {
    const settings = separated(assignments.map(([column, value]) => fragment`${column} = ${value}`))
    return fragment`update ${table} set ${settings} where ${where}${this.returning(returning)}`
  }

  protected delete({ table, where, returning }: Sql.DeleteNode): SqlNode {
    return fragment`delete from ${table} where ${where}${this.returning(returning)}`
  }

  protected returning(columns: readonly string[] | undefined): SqlNode {
    return columns?.length ? fragment` returning ${this.resultColumns(columns)}` : ''
  }

  protected savepoint({ action, name }: Sql.SavepointNode): SqlNode {
    return `${{ create: '', rollback: 'rollback to ', release: 'release ' }[action]}savepoint ${name}`
  }

  protected setConstraints({ timing }: Sql.SetConstraintsNode): SqlNode {
    return `set constraints all ${timing}`
  }

  /** Passes the leaves of a tree to `take`, in the order of the text. */
  #walk(node: SqlNode, take: (leaf: Leaf) => void): void {
    if (typeof node === 'string') {
      if (node !== '') take(node)
    } else if (node.kind === 'fragment') {
      for (let index = 0; index < node.texts.length; index++) {
        this.#walk(node.texts[index] ?? '', take)
        this.#walk(node.nodes[index] ?? '', take)
      }
    } else if (node.kind === 'list') {
      for (let index = 0; index < node.items.length; index++) {
        if (index > 0) this.#walk(node.separator, take)
        this.#walk(node.items[index] ?? '', take)
      }
    } else if (node.kind === 'table') take(node.alias ? `${node.table.sql} as ${node.alias}` : node.table.sql)
    else if (isRunTime(node)) take(node)
    else this.#walk((this[node.kind] as (construct: Sql.ConstructNode) => SqlNode)(node), take)
  }

  #collect(nodes: readonly SqlNode[], resolve: ((node: Sql.DeferredNode) => SqlNode) | undefined): Printout {
    const printout: Printout = { chunks: [], params: [], once: false }
    const { chunks, params } = printout
    const take = (leaf: Leaf): void => {
      if (typeof leaf === 'string') chunks.push(leaf)
      else if (leaf.kind === 'parameter') {
        chunks.push(leaf.cast.before, null, leaf.cast.after)
        params.push(leaf.value)
      } else if (leaf.kind === 'deferred') {
        invariant(resolve, 'a statement with deferred nodes is prepared and bound, not printed')
        this.#walk(resolve(leaf), take)
      } else if (leaf.kind === 'parameter-rows') collectRows(leaf, printout)
      else if (leaf.kind === 'in-list') this.#walk(this.inList(leaf, params.length), take)
      else {
        printout.once = true
        this.#walk(leaf.node, take)
      }
    }
    for (const node of nodes) this.#walk(node, take)
    return printout
  }

  #join(chunks: Printout['chunks']): string {
    let sql = ''
    let position = 0
    for (const chunk of chunks) sql += chunk ?? this.placeholder(++position)
    return sql
  }
}

const isRunTime = (node: Sql.RunTimeNode | Sql.ConstructNode): node is Sql.RunTimeNode => runTimeKinds.has(node.kind)

const clause = (keyword: string, items: readonly SqlNode[] | undefined): SqlNode =>
  items?.length ? fragment`${keyword}${separated(items)}` : ''

function sameChunks(a: Printout['chunks'], b: Printout['chunks']): boolean {
  if (a.length !== b.length) return false
  for (let index = 0; index < a.length; index++) if (a[index] !== b[index]) return false
  return true
}

function collectRows({ casts, rows, parenthesized }: Sql.ParameterRowsNode, { chunks, params }: Printout): void {
  invariant(rows.length > 0, 'a list of parameter rows is not empty')
  const opening = (parenthesized ? '(' : '') + must(casts[0]).before
  const closing = must(casts.at(-1)).after + (parenthesized ? ')' : '')
  // The text after each column's placeholder, up to the next placeholder.
  const gaps = casts.map(({ after }, index) => {
    const next = casts[index + 1]
    return next ? `${after}, ${next.before}` : `${closing}, ${opening}`
  })
  chunks.push(opening)
  for (const row of rows) {
    invariant(row.length === casts.length, 'a row has one parameter for each column')
    for (let index = 0; index < row.length; index++) {
      chunks.push(null, gaps[index] ?? '')
      params.push(row[index] ?? null)
    }
  }
  chunks[chunks.length - 1] = closing
}
