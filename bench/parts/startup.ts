/** The time from starting `entente serve` to its first answer, by the number of entities. */
import assert from 'node:assert/strict'
import type { Part } from '../harness/contract.ts'
import { figure, printTable } from '../harness/print.ts'
import { ask, residentMiB, startEntente } from '../harness/processes.ts'
import { alternate, median, timed } from '../harness/rounds.ts'
import { tpchFederation } from '../tpch/federation.ts'
import { loadTpch } from '../tpch/load.ts'

const counts = [10, 100, 1000]

export const startup: Part = async (setting) => {
  const { sources, entities } = tpchFederation(await loadTpch(setting.servers, 0.1))
  /** Entities of eight fields, each related to the next. */
  function configOf(count: number) {
    const ring = Array.from({ length: count }, (_, index) => {
      const next = { one: `customer${(index + 1) % count}`, on: { c_custkey: 'c_custkey' } }
      return [`customer${index}`, { ...entities.customer, relations: { next } }]
    })
    return { sources, entities: Object.fromEntries(ring) }
  }
  const turns = await alternate(counts, setting.rounds, async (count) => {
    const { result: server, ms: listeningMs } = await timed(() => startEntente(configOf(count), setting.build))
    try {
      const { result, ms } = await timed(() =>
        ask(server, { query: '{ customer0_by_pk(c_custkey: 1) { next { c_custkey } } }' }),
      )
      assert.equal(result.customer0_by_pk.next.c_custkey, 1)
      return [listeningMs, listeningMs + ms, residentMiB(server)]
    } finally {
      await server.stop()
    }
  })
  const rows = turns.map((own, index) =>
    [counts[index], ...own[0].map((_, at) => median(own.map((turn) => turn[at])))].map(figure),
  )
  printTable('Start-up', ['entities', 'listening, ms', 'first answer, ms', 'MiB'], rows)
}
