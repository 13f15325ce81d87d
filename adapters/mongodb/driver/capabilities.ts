import type { Capabilities } from '../../../src/source/index.ts'
import type { MongoServer } from './server.ts'

export async function capabilitiesOf(server: MongoServer): Promise<Capabilities> {
  const { version, replicated, sharded } = await server.topology()
  const { readOnly } = server.options
  const unfenced = replicated && !readOnly ? await obstacleToFencing(server) : undefined
  const writable = await server.isPrimary()
  const advice: string[] = []
  if (!replicated) {
    advice.push(
      'Run MongoDB as a replica set, even of one member: a standalone server has no transactions or snapshots.',
    )
  }
  if (unfenced) {
    advice.push(
      `${unfenced}, so Entente cannot end the transactions of a former coordinator. Only one gateway can serve ` +
        'this source, and after a crash its documents may stay locked until the server ends those transactions.',
    )
  }
  if (!readOnly && !writable) {
    advice.push('The URL leads to a secondary, which takes no writes: name the replica set, or set readOnly: true.')
  }
  return {
    engine: `MongoDB ${version}${sharded ? ' (sharded)' : ''}${replicated ? '' : ' (standalone)'}`,
    writable,
    transactions: replicated,
    prepare: false,
    snapshots: replicated,
    serializable: false,
    // Locking a document takes a write.
    rowLocks: replicated && !readOnly,
    visibleWaits: true,
    fencing: replicated && !unfenced,
    advice,
  }
}

async function obstacleToFencing({ sessions }: MongoServer): Promise<string | undefined> {
  const [{ view }, mayKill] = await Promise.all([sessions.list({ $in: [] }), sessions.mayKill()])
  if (view === 'none') return 'The server refuses $currentOp'
  if (!mayKill) return 'The server refuses killSessions'
  return view === 'router' ? "Without the action inprog on the cluster, the shards' sessions are hidden" : undefined
}
