import { setImmediate } from 'node:timers/promises'
import { ignore } from '../../runtime/index.ts'

/** Group commit: commands that arrive during a forced write, or in the same event loop turn, share the next write. */
export class GroupCommit<Command> {
  /** Forced writes that succeeded. */
  syncs = 0
  #gathering: { readonly group: Command[]; readonly written: Promise<void> } | undefined
  #last: Promise<void> = Promise.resolve()

  constructor(private readonly force: (commands: readonly Command[]) => Promise<void>) {}

  write(commands: readonly Command[]): Promise<void> {
    if (!this.#gathering) {
      const group: Command[] = []
      const written = this.#last.then(async () => {
        await setImmediate()
        this.#gathering = undefined
        await this.force(group)
        this.syncs++
      })
      this.#gathering = { group, written }
      this.#last = written.catch(ignore)
    }
    for (const command of commands) this.#gathering.group.push(command)
    return this.#gathering.written
  }

  drained(): Promise<void> {
    return this.#last
  }
}
