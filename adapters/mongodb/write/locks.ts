import { entry, invariant } from '../../../src/runtime/index.ts'
import type { Wait } from '../../../src/source/index.ts'

export interface DocumentLockOwner {
  readonly owner: string
}

interface Waiter {
  readonly holder: DocumentLockOwner
  grant(): void
}

/**
 * The documents that this process's transactions hold. The server never lets a transaction wait for
 * another, it aborts it; here ours queue instead, where the deadlock detector can see them.
 */
export class DocumentLocks {
  readonly #locks = new Map<string, { holder: DocumentLockOwner; readonly queue: Waiter[] }>()
  readonly #held = new Map<DocumentLockOwner, Set<string>>()

  /** Takes the lock if it is free or already the holder's. */
  take(holder: DocumentLockOwner, key: string): boolean {
    const lock = this.#locks.get(key)
    if (lock) return lock.holder === holder
    this.#locks.set(key, { holder, queue: [] })
    this.#note(holder, key)
    return true
  }

  /** Takes the lock in its turn, or rejects with the signal's reason. */
  async await(holder: DocumentLockOwner, key: string, signal: AbortSignal): Promise<void> {
    signal.throwIfAborted()
    const queue = this.take(holder, key) ? undefined : this.#locks.get(key)?.queue
    if (!queue) return
    await new Promise<void>((resolve, reject) => {
      const leave = (): void => {
        queue.splice(queue.indexOf(waiter), 1)
        reject(signal.reason)
      }
      const waiter: Waiter = {
        holder,
        grant() {
          signal.removeEventListener('abort', leave)
          resolve()
        },
      }
      queue.push(waiter)
      signal.addEventListener('abort', leave, { once: true })
    })
  }

  release(holder: DocumentLockOwner): void {
    for (const key of this.#held.get(holder) ?? []) {
      const lock = this.#locks.get(key)
      invariant(lock?.holder === holder, 'a document lock is released by its holder')
      const next = lock.queue.shift()
      if (next) {
        lock.holder = next.holder
        this.#note(next.holder, key)
        next.grant()
      } else this.#locks.delete(key)
    }
    this.#held.delete(holder)
  }

  waits(): Wait[] {
    const party = ({ owner }: DocumentLockOwner) => ({ kind: 'global', id: owner }) as const
    return [...this.#locks.values()].flatMap(({ holder, queue }) =>
      queue.map((waiter): Wait => ({ waiter: party(waiter.holder), holders: [party(holder)], needs: 'all' })),
    )
  }

  #note(holder: DocumentLockOwner, key: string): void {
    entry(this.#held, holder, () => new Set()).add(key)
  }
}
