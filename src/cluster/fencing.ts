import type { Catalog } from '../catalog/index.ts'
import type { Lease } from '../commit/log/postgres/reader.ts'
import { atMost, EntenteError, ignore, systemClock } from '../runtime/index.ts'
import type { Source, Sources } from '../source/index.ts'
import { connectMsMax } from './bounds.ts'

/** Whether a new coordinator could stop a frozen one from writing, at each source that can be written. */
export class FencingCheck {
  readonly #unheard: Set<Source>
  readonly #asking = new Map<Source, Promise<void>>()
  #unfenced: string | undefined
  #asked = false

  constructor(catalog: Catalog, sources: Sources) {
    this.#unheard = new Set(sources.all.filter(({ name }) => !catalog.sources.get(name)?.readOnly))
  }

  /** A source that has been down for as long as this gateway has been up. */
  get unheard(): string | undefined {
    return [...this.#unheard][0]?.name
  }

  /** For when the lease's holder is alive. Only the first call waits for the sources. */
  async refuseCompany({ pid }: Lease): Promise<void> {
    const answers = Promise.all([...this.#unheard].map((source) => this.#ask(source)))
    if (!this.#asked) await atMost(systemClock, connectMsMax, answers)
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
          this.#unheard.delete(source)
          if (!fencing) this.#unfenced ??= source.name
        }, ignore)
        .finally(() => this.#asking.delete(source))
    this.#asking.set(source, asking)
    return asking
  }
}
