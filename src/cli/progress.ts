import type { WriteStream } from 'node:tty'
import { printable } from './print.ts'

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
