import type { Command } from 'commander'
import { loadCatalog } from '../../catalog/index.ts'
import { moveLog } from '../../commit/index.ts'
import { group, type ResultOptions, reporting } from '../options.ts'
import { print, printable } from '../print.ts'

export function addLog(program: Command): void {
  const example = 'entente log move postgres://entente@localhost/entente'
  const log = group(program, 'log', 'manage the decision log', example)

  reporting(log, 'move <url>', 'move the log, with all that it holds, while nothing serves', example).action(
    async (url: string, options: ResultOptions) => {
      const { transactions, folder } = await loadCatalog(options.config)
      const move = await moveLog(transactions.log, url, folder)
      const contents = `unfinished work: ${move.unfinished}, idempotency keys: ${move.idempotencyKeys}`
      const report = `Moved ${move.from} to ${move.to} (${contents}). Now name it in transactions.log.`
      print(options.json ? JSON.stringify(move) : printable(report))
    },
  )
}
