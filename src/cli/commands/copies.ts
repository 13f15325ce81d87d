import { setTimeout as sleep } from 'node:timers/promises'
import type { Command } from 'commander'
import type { AdminApi } from '../../admin/index.ts'
import { loadCatalog } from '../../catalog/index.ts'
import type { ReplicaStatus } from '../../replication/index.ts'
import { withAdminApi } from '../admin.ts'
import { group, type ResultOptions, reporting } from '../options.ts'
import { print, printable, textTable } from '../print.ts'

const pollMs = 200

export function addCopies(program: Command): void {
  const copies = group(program, 'copies', 'see and repair the copies of replicated entities', 'entente copies status')

  reporting(copies, 'status', 'show how far each copy is behind', 'entente copies status').action(
    (options: ResultOptions) => report(options, (admin) => admin.copies({ probe: true })),
  )

  reporting(
    copies,
    'rebuild <entity> <copy>',
    'compare a copy with another row by row, and put it right',
    'entente copies rebuild product south',
  ).action((entity: string, copy: string, options: ResultOptions) =>
    report(options, async (admin) => {
      await admin.rebuildCopy({ entity, copy })
      return afterRebuilds(admin, (one) => one.entity === entity && one.copy === copy)
    }),
  )

  reporting(
    copies,
    'trust <entity> <copy>',
    'take a stale copy to be right, and rebuild the others from it',
    'entente copies trust product south',
  ).action((entity: string, copy: string, options: ResultOptions) =>
    report(options, async (admin) => {
      await admin.trustCopy({ entity, copy })
      return afterRebuilds(admin, (one) => one.entity === entity)
    }),
  )

  reporting(
    copies,
    'retry [entity] [copy]',
    'offer the parked rows to their copies again',
    'entente copies retry product',
  ).action((entity: string | undefined, copy: string | undefined, options: ResultOptions) =>
    report(options, async (admin) => {
      await admin.retryCopies({ entity, copy })
      const isMeant = (one: ReplicaStatus): boolean =>
        one.entity === (entity ?? one.entity) && one.copy === (copy ?? one.copy)
      return (await admin.copies({ probe: true })).filter(isMeant)
    }),
  )
}

const needsAttention = ({ up, state, trouble }: ReplicaStatus): boolean =>
  !up || state === 'parked' || state === 'stale' || trouble !== null

/** Without a server, the work goes on only for as long as this command does. */
async function afterRebuilds(admin: AdminApi, isMeant: (one: ReplicaStatus) => boolean): Promise<ReplicaStatus[]> {
  for (;;) {
    const statuses = (await admin.copies({ probe: true })).filter(isMeant)
    if (statuses.every((one) => one.state !== 'rebuilding' || needsAttention(one))) return statuses
    await sleep(pollMs)
  }
}

async function report(options: ResultOptions, work: (admin: AdminApi) => Promise<ReplicaStatus[]>): Promise<void> {
  const copies = await withAdminApi(await loadCatalog(options.config), work)
  print(options.json ? JSON.stringify({ copies }) : render(copies))
  if (copies.some(needsAttention)) process.exitCode = 1
}

function render(copies: readonly ReplicaStatus[]): string {
  if (copies.length === 0) return 'No entity has copies.'
  const rows = copies.map(({ entity, copy, write, state, up, backlogRows, lagMs }) => [
    entity,
    copy,
    write,
    up ? state : `${state}, down`,
    String(backlogRows),
    state === 'current' ? '' : `${(lagMs / 1000).toFixed(1)} s`,
  ])
  const headings = ['entity', 'copy', 'write', 'state', 'rows behind', 'lag']
  return [textTable(headings, rows), ...copies.flatMap(remarksOn).map(printable)].join('\n')
}

function remarksOn({ entity, copy, trouble, staleBecause, parked, parkedRows }: ReplicaStatus): string[] {
  const remarks = parked.map(({ key, reason }) => `${copy} refuses the ${entity} with ${key}: ${reason}`)
  if (parkedRows > parked.length) remarks.push(`${copy} refuses ${parkedRows - parked.length} more rows of ${entity}.`)
  if (trouble !== null) remarks.push(`${copy} cannot catch up on ${entity}: ${trouble}`)
  if (staleBecause) {
    remarks.push(
      `${copy} is stale: ${staleBecause}. Choose one:`,
      `  entente copies rebuild ${entity} ${copy}   # overwrite it from the other copies`,
      `  entente copies trust ${entity} ${copy}     # overwrite the other copies from it`,
    )
  }
  return remarks.length > 0 ? ['', ...remarks] : []
}
