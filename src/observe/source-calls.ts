/** Measures and traces the calls to one source, and logs when it stops and starts answering. */
import type { Attributes, Span } from '@opentelemetry/api'
import { codeOf, hasCode, type Logger, messageOf } from '../runtime/index.ts'
import {
  type Branch,
  type Reader,
  type Source,
  type Statement,
  type TableName,
  tablesOf,
  type Write,
} from '../source/index.ts'
import type { Params, Row } from '../values/index.ts'
import { isTraced, type Meters, markFailed, type Observers, startClientSpan } from './telemetry.ts'

type Subject = Statement | Write | 'prepare' | 'commit' | 'rollback'

class SourceCallObserver {
  #isDown = false
  #system: string | undefined

  constructor(
    readonly source: string,
    readonly meters: Meters,
    readonly logger: Logger,
  ) {}

  /** Answers with the very promise of the call, so that its caller waits no longer for being observed. */
  observe<T>(subject: Subject, call: () => Promise<T>): Promise<T> {
    const span = this.#spanOf(subject)
    const startedAt = performance.now()
    const result = call()
    result.then(
      () => this.#succeeded(startedAt, span, subject),
      (error: unknown) => this.#failed(startedAt, span, error),
    )
    return result
  }

  /** A stream lasts until its consumer has taken the last batch, or has left. */
  async *observeStream<T>(subject: Subject, batches: AsyncIterable<T>): AsyncIterable<T> {
    const span = this.#spanOf(subject)
    const startedAt = performance.now()
    let hasFailed = false
    try {
      yield* batches
    } catch (error) {
      hasFailed = true
      this.#failed(startedAt, span, error)
      throw error
    } finally {
      if (!hasFailed) this.#succeeded(startedAt, span, subject)
    }
  }

  /** For a call that is no statement, but shows whether the source can be reached. */
  watch<T>(result: Promise<T>): Promise<T> {
    result.catch((error: unknown) => this.#noteOutage(error))
    return result
  }

  /** Learns `db.system.name`, which is the product's name in lower case. After a failure, the next call tries again. */
  async identify(source: Source): Promise<void> {
    if (this.#system !== undefined) return
    const capabilities = await source.capabilities().catch(() => undefined)
    this.#system ??= capabilities?.engine.split(' ')[0]?.toLowerCase()
  }

  noteAnswer(): void {
    if (!this.#isDown) return
    this.#isDown = false
    this.logger.info({ source: this.source }, 'a source answers again')
  }

  #noteOutage(error: unknown): void {
    if (this.#isDown || !hasCode(error, 'SOURCE_UNAVAILABLE')) return
    this.#isDown = true
    this.logger.warn({ source: this.source, error: messageOf(error) }, 'a source does not answer')
  }

  #succeeded(startedAt: number, span: Span | undefined, subject: Subject): void {
    this.meters.statement(this.source, performance.now() - startedAt)
    // Rolling back succeeds also where the connection is gone.
    if (subject !== 'rollback') this.noteAnswer()
    span?.end()
  }

  #failed(startedAt: number, span: Span | undefined, error: unknown): void {
    const code = codeOf(error)
    this.meters.statement(this.source, performance.now() - startedAt, code)
    this.#noteOutage(error)
    if (span) markFailed(span, code)
    span?.end()
  }

  #spanOf(subject: Subject): Span | undefined {
    if (!isTraced()) return undefined
    const [operation, attributes] = describe(subject)
    return startClientSpan(`${operation} ${this.source}`, {
      'entente.source': this.source,
      'db.system.name': this.#system,
      'db.operation.name': operation,
      ...attributes,
    })
  }
}

/** No value of a parameter or of a row is told. */
function describe(subject: Subject): [operation: string, Attributes] {
  if (typeof subject === 'string') return [subject, {}]
  if (!('select' in subject)) {
    const operation = subject.kind === 'updates' ? 'update' : subject.kind
    return [operation, { 'db.collection.name': nameOf(subject.table.info.name) }]
  }
  const tables = new Set(tablesOf(subject.select).map(({ info }) => nameOf(info.name)))
  return ['read', { 'db.collection.name': [...tables].join(', '), 'db.query.text': subject.text }]
}

const nameOf = ({ schema, table }: TableName): string => (schema ? `${schema}.${table}` : table)

// A source that shows its statements, and those of its snapshots and branches, to `SourceCallObserver`.

export function observedSource(source: Source, { meters, logger }: Observers): Source {
  const calls = new SourceCallObserver(source.name, meters, logger)
  return {
    name: source.name,
    get listLengthMax() {
      return source.listLengthMax
    },
    get atomicReads() {
      return source.atomicReads
    },
    unnests: source.unnests,
    get recovery() {
      return source.recovery
    },
    read: (statement, params, signal) => calls.observe(statement, () => source.read(statement, params, signal)),
    stream: (statement, params, signal) => calls.observeStream(statement, source.stream(statement, params, signal)),
    async snapshot(signal) {
      const snapshot = await calls.watch(source.snapshot(signal))
      return Object.assign(new ObservedReader(snapshot, calls), { release: () => snapshot.release() })
    },
    begin: (options) => calls.watch(source.begin(options)).then((branch) => new ObservedBranch(branch, calls)),
    ping: () => calls.watch(source.ping()).then(() => calls.noteAnswer()),
    capabilities: () => source.capabilities(),
    outdated: source.outdated?.bind(source),
    tables: () => source.tables(),
    // A table is described before any statement uses it, so the first span already names the system.
    async describe(table) {
      const info = await source.describe(table)
      await calls.identify(source)
      return info
    },
    statistics: (table) => source.statistics(table),
    grade: (filter) => source.grade(filter),
    compile: (select) => source.compile(select),
    waits: () => source.waits(),
    close: () => source.close(),
  }
}

class ObservedReader<Inner extends Reader> implements Reader {
  constructor(
    protected readonly inner: Inner,
    protected readonly calls: SourceCallObserver,
  ) {}

  read(statement: Statement, params: Params, signal?: AbortSignal): Promise<Row[]> {
    return this.calls.observe(statement, () => this.inner.read(statement, params, signal))
  }

  stream(statement: Statement, params: Params, signal?: AbortSignal): AsyncIterable<Row[]> {
    return this.calls.observeStream(statement, this.inner.stream(statement, params, signal))
  }
}

class ObservedBranch extends ObservedReader<Branch> implements Branch {
  readonly write: Branch['write'] = (write, journal) =>
    this.calls.observe(write, () => this.inner.write(write, journal))
  readonly prepare: Branch['prepare'] = (suffix) => this.calls.observe('prepare', () => this.inner.prepare(suffix))
  readonly commit: Branch['commit'] = () => this.calls.observe('commit', () => this.inner.commit())
  readonly rollback: Branch['rollback'] = () => this.calls.observe('rollback', () => this.inner.rollback())
  readonly image: Branch['image'] = (table, identity) => this.inner.image(table, identity)
  readonly swap: Branch['swap'] = (...given) => this.inner.swap(...given)
  readonly checkUndo: Branch['checkUndo'] = async (changes) => this.inner.checkUndo?.(changes)
  readonly runDeferredTriggers = async (): Promise<void> => this.inner.runDeferredTriggers?.()
  readonly mark: Branch['mark'] = (key, note) => this.inner.mark(key, note)
  readonly takeTicket: Branch['takeTicket'] = () => this.inner.takeTicket()
  readonly abandon: Branch['abandon'] = () => this.inner.abandon()
}
