/** A source that shows its statements, and those of its snapshots and branches, to `SourceCallObserver`. */
import type { Statement } from '../source/select.ts'
import type { Branch, Reader, Source } from '../source/source.ts'
import type { Params } from '../values/operand.ts'
import type { Row } from '../values/types.ts'
import { SourceCallObserver } from './source-calls.ts'
import type { Observers } from './telemetry.ts'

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
