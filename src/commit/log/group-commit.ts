import { ignore } from '../../values/async.ts'

/** Whatever arrives during one forced write shares the next. */
export class GroupCommit<Command> {
  /** Forced writes that succeeded. */
  syncs = 0
  #gathering: { readonly parts: (readonly Command[])[]; readonly written: Promise<void> } | undefined
  #last: Promise<void> = Promise.resolve()

  constructor(private readonly force: (commands: readonly Command[]) => Promise<void>) {}

  write(commands: readonly Command[]): Promise<void> {
    if (!this.#gathering) {
      const parts: (readonly Command[])[] = []
      const written = this.#last.then(async () => {
        this.#gathering = undefined
        await this.force(parts.flat())
        this.syncs++
      })
      this.#gathering = { parts, written }
      this.#last = written.catch(ignore)
    }
    this.#gathering.parts.push(commands)
    return this.#gathering.written
  }

  drained(): Promise<void> {
    return this.#last
  }
}
