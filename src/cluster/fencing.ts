import type { Catalog } from '../catalog/index.ts'
import type { Lease } from '../commit/log/postgres/reader.ts'
import { atMost, type Clock, EntenteError, ignore } from '../runtime/index.ts'
import type { Source, Sources } from '../source/index.ts'
import { connectMsMax } from './bounds.ts'

/** Whether a new coordinator could stop a frozen one from writing, at each source that can be written. */
export class FencingCheck {
  readonly #unanswered: Set<Source>
  readonly #asking = new Map<Source, Promise<void>>()
  #unfenced: string | undefined
  #asked = false

  constructor(
    catalog: Catalog,
    sources: Sources,
    private readonly clock: Clock,
  ) {
    this.#unanswered = new Set(sources.all.filter(({ name }) => !catalog.sources.get(name)?.readOnly))
  }

  /** A source that has been down for as long as this gateway has been up. */
  get unanswered(): string | undefined {
    return [...this.#unanswered][0]?.name
  }

  /** Refuses to be a second gateway if a source cannot be fenced. Only the first call waits for the sources. */
  async refuseUnfenced({ pid }: Lease): Promise<void> {
    const answers = Promise.all([...this.#unanswered].map((source) => this.#ask(source)))
    if (!this.#asked) await atMost(this.clock, connectMsMax, answers)
    this.#asked = true
    if (!this.#unfenced) return
    const reason = `source ${this.#unfenced} cannot shut out a frozen coordinator; only with readOnly: true can gateways share it`
    throw new EntenteError('LOG_UNAVAILABLE', `process ${pid} owns the decision log, and must be alone: ${reason}`, {
      retryable: false,
    })
  }

  #ask(source: Source): Promise<void> {
    const asking =
      this.#asking.get(source) ??
      source
        .capabilities()
        .then(({ fencing }) => {
          this.#unanswered.delete(source)
          if (!fencing) this.#unfenced ??= source.name
        }, ignore)
        .finally(() => this.#asking.delete(source))
    this.#asking.set(source, asking)
    return asking
  }
}
