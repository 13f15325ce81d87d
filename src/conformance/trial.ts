import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { setMaxListeners } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { EntenteError, type ErrorCode } from '../runtime/index.ts'
import type {
  Adapter,
  Branch,
  BranchOptions,
  Capabilities,
  Journal,
  Lock,
  Reader,
  Source,
  SourceOptions,
  Write,
  Written,
} from '../source/index.ts'
import { always, equals, type Row, type Typed, type TypeName, type Value } from '../values/index.ts'
import { TestTable } from './table.ts'

export interface TableDefinition {
  readonly name: string
  /** The first is the primary key, an `int`. The others are nullable. */
  readonly columns: readonly Typed[]
}

/** What the suite needs to know of an engine. */
export interface Harness {
  readonly adapter: Adapter
  /** A database that the suite may fill. */
  readonly url: string
  /** The name for each table's key, if the engine dictates one. */
  readonly keyColumn?: string
  /** The engine cannot be told to end one idle transaction, so `idleMs` is not checked. */
  readonly lacksIdleTimeout?: boolean
  /**
   * Makes an empty table without the adapter, as the database's owner would. A `string` column must hold
   * 200 characters, and a `numeric` one 11 digits before the point and 4 after it.
   */
  createTable(table: TableDefinition): Promise<void>
}

export type Checks = Readonly<Record<string, (trial: Trial) => Promise<void>>>

export class NotApplicable extends Error {}

export const uniqueName = (): string => randomBytes(6).toString('hex')

/** The fixture of one check: its source, and everything else that must be closed afterwards. */
export class Trial {
  readonly source: Source
  readonly #sources: Source[] = []
  readonly #branches: Branch[] = []
  readonly #ending = new AbortController()

  constructor(readonly harness: Harness) {
    setMaxListeners(0, this.#ending.signal)
    this.source = this.open()
  }

  /** Another source on the same database, as another process would have. */
  open(options: Partial<SourceOptions> = {}): Source {
    const { adapter, url } = this.harness
    const source = adapter.open({ name: 'tested', url, folder: process.cwd(), readOnly: false, ...options })
    this.#sources.push(source)
    return source
  }

  /** Ends the check unless the source has all these capabilities. */
  async needs(...wanted: readonly (keyof Capabilities)[]): Promise<void> {
    const capabilities = await this.source.capabilities()
    if (!wanted.every((name) => capabilities[name])) throw new NotApplicable()
  }

  /** A new table with a key and these columns. Each row starts with its key. */
  async table(
    types: Record<string, TypeName>,
    rows: readonly (readonly Value[])[] = [],
    prefix = 't',
  ): Promise<TestTable> {
    const name = `${prefix}_${uniqueName()}`
    const columns = Object.entries({ [this.harness.keyColumn ?? 'id']: 'int' as const, ...types }).map(
      ([column, type]) => ({ name: column, type }),
    )
    await this.harness.createTable({ name, columns })
    const empty = new TestTable(await this.source.describe({ table: name }), columns, [])
    if (rows.length === 0) return empty
    await this.write(empty.insert(rows))
    return new TestTable(await this.source.describe({ table: name }), columns, rows)
  }

  /** Rows 1 and 2, whose column `n` holds 10 and 20. */
  counters(): Promise<TestTable> {
    return this.table({ n: 'int' }, counterRows)
  }

  /** The same, for a check that needs rollbacks. */
  async transactionalCounters(): Promise<TestTable> {
    const table = await this.counters()
    if (!table.info.transactional) throw new NotApplicable()
    return table
  }

  async begin(options: Partial<BranchOptions> = {}, source = this.source): Promise<Branch> {
    const defaults = { owner: uniqueName(), serializable: false, idleMs: 30_000, lockWaitMs: 10_000 }
    const branch = await source.begin({ ...defaults, signal: this.#ending.signal, ...options })
    this.#branches.push(branch)
    return branch
  }

  /** Does some work in a branch of its own, and commits it. */
  async commit<T>(work: (branch: Branch) => Promise<T>, source = this.source): Promise<T> {
    const branch = await this.begin({}, source)
    const result = await work(branch).catch(async (error: unknown) => {
      await branch.rollback()
      throw error
    })
    await branch.commit()
    return result
  }

  write(write: Write, journal?: Journal): Promise<Written> {
    return this.commit((branch) => branch.write(write, journal))
  }

  /** All the table's rows, by key. */
  async rows(table: TestTable, reader: Reader = this.source): Promise<Row[]> {
    const statement = this.source.compile({ from: table.ref, where: always, output: table.columns })
    assert(statement, 'a plain select was refused')
    return (await reader.read(statement, [])).sort((a, b) => Number(a[0]) - Number(b[0]))
  }

  lock(branch: Branch, table: TestTable, key: number, lock: Lock = { mode: 'update', wait: true }): Promise<Row[]> {
    const statement = this.source.compile({
      from: table.ref,
      where: equals(table.key, key),
      output: table.columns,
      lock,
    })
    assert(statement, 'a locking select was refused')
    return branch.read(statement, [])
  }

  async end(): Promise<void> {
    this.#ending.abort(new EntenteError('TIMEOUT', 'the check has ended'))
    await Promise.allSettled(this.#branches.map((branch) => branch.rollback()))
    await Promise.all(this.#sources.map((source) => source.close()))
  }
}

export const counterRows = [
  [1, 10],
  [2, 20],
]

export function rejectsWith(promise: Promise<unknown>, ...codes: readonly ErrorCode[]): Promise<void> {
  return assert.rejects(promise, (error: unknown) => {
    assert(error instanceof EntenteError, `expected an EntenteError, not ${error}`)
    assert(codes.includes(error.code), `expected ${codes.join(' or ')}, not ${error.code}: ${error.message}`)
    return true
  })
}

/** Long enough for a call that does not wait to have answered. */
const momentMs = 150

export async function assertWaiting(promise: Promise<unknown>): Promise<void> {
  const waiting = Symbol()
  assert.equal(await Promise.race([promise, sleep(momentMs, waiting)]), waiting, 'the call did not wait')
}

export async function eventually(what: string, holds: () => Promise<boolean>): Promise<void> {
  for (const deadline = Date.now() + 10_000; !(await holds()); await sleep(momentMs)) {
    assert(Date.now() < deadline, `it never happened that ${what}`)
  }
}
