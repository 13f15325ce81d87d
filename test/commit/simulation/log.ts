/** A decision log on a disk that outlives its processes, fills up, and fails to sync. */
import { EntenteError } from '../../../src/runtime/errors.ts'

export const emptyDisk = () => ({ attempts: new Map(), receipts: new Map(), epoch: 0 })

function store({ attempts, receipts }, changes) {
  for (const { kind, attempt, position, entry, receipt } of JSON.parse(changes)) {
    if (kind === 'add') attempts.set(attempt, (attempts.get(attempt) ?? new Map()).set(position, entry))
    if (kind === 'end') attempts.delete(attempt)
    if (kind === 'keep') receipts.set(receipt.key, receipt)
  }
}

export function simulatedLog({ clock, random, weather, without, disk }, process) {
  const identity = { log: 'simulatedlog', epoch: ++disk.epoch }
  let queue = Promise.resolve()

  async function force(changes) {
    await clock.sleep(random.below(6))
    if (process.dead) return
    if (random.chance(weather.diskFaults)) throw new EntenteError('LOG_UNAVAILABLE', 'the disk is full')
    const unsure = random.chance(weather.diskFaults)
    if (without.sync) clock.after(500, () => process.dead || store(disk, changes))
    else if (!unsure || random.chance(0.5)) store(disk, changes)
    await clock.sleep(random.below(3))
    if (unsure) throw new EntenteError('OUTCOME_UNKNOWN', 'the sync failed')
  }

  return {
    identity,
    syncs: 0,
    knows: ({ log }) => log === identity.log,
    write(changes) {
      const text = JSON.stringify(changes)
      return process.step(() => {
        const written = queue.then(() => force(text))
        queue = written.catch(() => {})
        return written
      })
    },
    unfinished: async () =>
      [...disk.attempts].map(([attempt, entries]) => ({
        attempt,
        since: new Date(0).toISOString(),
        entries: [...entries].sort(([a], [b]) => a - b).map(([position, entry]) => ({ position, entry })),
      })),
    receipt: async (key) => disk.receipts.get(key),
    assertOwned() {},
    close: async () => {},
  }
}
