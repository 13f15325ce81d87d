import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import type { Urls } from '../harness/sql.ts'
import { pythonEnv } from '../harness/tools.ts'

/** DuckDB in a process of its own, with the databases attached as `postgres` and `mysql`. */
export function startDuckdb({ postgres, mysql }: Urls) {
  const program = join(import.meta.dirname, 'duck.py')
  const child = spawn('python3', [program, postgres, mysql], { env: pythonEnv, stdio: ['pipe', 'pipe', 'inherit'] })
  const ended = once(child, 'exit')
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]()
  return {
    /** The time is taken inside that process. */
    async run(text: string): Promise<{ rows: unknown[][]; ms: number }> {
      child.stdin.write(`${JSON.stringify(text)}\n`)
      const { value, done } = await lines.next()
      if (done) throw new Error(`DuckDB failed on: ${text}`)
      return JSON.parse(value)
    },
    async stop() {
      child.stdin.end()
      await ended
    },
  }
}
