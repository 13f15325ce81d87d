/** While a command waits for a query on Trino, it shows how far that has come, and Ctrl-C cancels it. */
import { randomUUID } from 'node:crypto'
import type { WriteStream } from 'node:tty'
import type { AdminApi } from '../admin/index.ts'
import type { Catalog } from '../catalog/index.ts'
import type { GraphqlRequest } from '../graphql/index.ts'
import { ignore } from '../runtime/index.ts'
import { withAdminApi } from './admin.ts'
import { printable } from './print.ts'

const pollMs = 250

/** `work` sends the tracking id with its request. Any other request than a distributed one gets none. */
export function awaiting<T>(
  catalog: Catalog,
  { query }: GraphqlRequest,
  work: (admin: AdminApi, trackingId?: string) => Promise<T>,
): Promise<T> {
  return withAdminApi(catalog, async (admin) => {
    if (!query.includes('@distributed')) return work(admin)
    const trackingId = randomUUID()
    const bar = new ProgressBar()
    let isOver = false
    const draw = async (): Promise<void> => {
      const progress = await admin.progress({ trackingId })
      if (progress && !isOver) bar.show(progress.done, progress.text)
    }
    const timer = setInterval(() => draw().catch(ignore), pollMs)
    const cancel = (): void => void admin.cancel({ trackingId }).catch(ignore)
    process.once('SIGINT', cancel).once('SIGTERM', cancel)
    try {
      return await work(admin, trackingId)
    } finally {
      isOver = true
      process.off('SIGINT', cancel).off('SIGTERM', cancel)
      clearInterval(timer)
      bar.clear()
    }
  })
}

const barWidth = 24
const redrawMs = 100

/** One line that is drawn again and again. Where the stream is no terminal, nothing is. */
export class ProgressBar {
  #drawnAtMs = Number.NEGATIVE_INFINITY

  constructor(private readonly stream: Pick<WriteStream, 'isTTY' | 'columns' | 'write'> = process.stderr) {}

  /** `done` is from 0 to 1. */
  show(done: number, text: string): void {
    if (performance.now() - this.#drawnAtMs < redrawMs) return
    this.#drawnAtMs = performance.now()
    const bar = '█'.repeat(Math.round(done * barWidth)).padEnd(barWidth, '░')
    this.#draw(`${bar} ${Math.floor(done * 100)}% ${printable(text)}`.slice(0, (this.stream.columns || 80) - 1))
  }

  clear(): void {
    this.#draw('')
  }

  #draw(line: string): void {
    if (this.stream.isTTY) this.stream.write(`\r${line}\x1b[K`)
  }
}
