import { describe, expect, it } from 'vitest'
import { UnfinishedTransaction } from '../../src/commit/recovery/unfinished.ts'
import { TransactionRecord } from '../../src/commit/transaction-record.ts'

const decision = (outcome) => ({ kind: 'decision', outcome })

function replayed(...entries) {
  const numbered = entries.map((entry, position) => ({ position, entry }))
  return TransactionRecord.from({ attempt: 'a', since: new Date(0).toISOString(), entries: numbered })
}

/** A transaction in doubt whose decider fails to reply. A scan finds its commit marker at the moment `when`. */
function inDoubt(when) {
  const record = new TransactionRecord('a')
  record.decider = 'north'
  const reach = (moment) => moment === when && unfinished.noteCommitMarker()
  const committed = async () => {
    reach('asking the decider')
    throw new Error('no reply')
  }
  const sites = { get: () => ({ name: 'north', tag: 'n', committed }) }
  const unfinished = new UnfinishedTransaction({ sites, log: { write: async () => reach('logging') } }, record)
  return unfinished
}

describe('the decision of a transaction', () => {
  it('may be repeated, but not reversed', () => {
    const record = new TransactionRecord('a')
    record.decide('commit', 'log')
    record.decide('commit', 'marker')
    expect(() => record.decide('rollback', 'operator')).toThrow('commit (log), then rollback (operator)')
    expect(record.outcome).toBe('commit')
  })

  it.each([
    [[decision('commit'), decision('rollback')], 'rollback'],
    [[decision('rollback'), decision('commit')], 'commit'],
    [[decision('commit'), { kind: 'undoing', source: 'north' }], 'rollback'],
    [[{ kind: 'resolved' }], 'rollback'],
    [[decision('commit'), { kind: 'of a later release' }], 'commit'],
    [[], undefined],
  ])('is the last one in the log: %j', (entries, outcome) => {
    expect(replayed(...entries).outcome).toBe(outcome)
  })

  it("is the decider's if its marker is found before an operator's choice is logged", async () => {
    const unfinished = inDoubt('asking the decider')
    await expect(unfinished.resolve('rollback')).rejects.toThrow('no longer in doubt')
    expect(unfinished.record.outcome).toBe('commit')
  })

  it("is the operator's once that is on its way to the log", async () => {
    const unfinished = inDoubt('logging')
    await unfinished.resolve('rollback')
    expect(unfinished.record.outcome).toBe('rollback')
  })
})
