/** One lease, as the PostgreSQL log keeps it. A gateway can be cut off from it. */
import { leaseMarginMs, leaseMs } from '../../../src/commit/bounds.ts'
import { EntenteError } from '../../../src/runtime/errors.ts'

export function simulatedLeases({ clock, random, without }) {
  const row = { epoch: 0, expiresMs: 0, attended: false, gateway: null }
  const cutOffUntilMs = new Map()

  async function reach(host) {
    await clock.sleep(random.below(5))
    if (clock.now() < cutOffUntilMs.get(host)) throw new EntenteError('LOG_UNAVAILABLE', 'the log does not answer')
  }

  function leasedLog(host, epoch, askedAtMs) {
    let renewedAtMs = askedAtMs
    const ifHeld = (change) => reach(host).then(() => row.epoch === epoch && Object.assign(row, change()))
    const log = {
      identity: { log: 'simulatedlog', epoch },
      ended: false,
      get owned() {
        return !log.ended && (without.expiry || clock.now() - renewedAtMs < leaseMs - leaseMarginMs)
      },
      publish: (gateway) => ifHeld(() => ({ gateway })),
      async close() {
        log.ended = true
        await ifHeld(() => ({ expiresMs: 0, attended: false })).catch(() => {})
      },
    }
    async function renew() {
      const atMs = clock.now()
      const renewed = await ifHeld(() => (log.ended ? {} : { expiresMs: clock.now() + leaseMs })).catch(() => null)
      if (renewed) renewedAtMs = atMs
      if (renewed === false) log.ended = true
      if (!log.ended) clock.after(leaseMs / 6, renew)
    }
    clock.after(leaseMs / 6, renew)
    return log
  }

  function storeOf(host) {
    const read = () => reach(host).then(() => ({ ...row, log: 'simulatedlog', held: row.expiresMs > clock.now() }))
    async function take(last, gateway) {
      const askedAtMs = clock.now()
      await reach(host)
      if (row.epoch !== last.epoch || row.expiresMs > clock.now()) return undefined
      Object.assign(row, { epoch: row.epoch + 1, expiresMs: clock.now() + leaseMs, attended: true, gateway })
      return { log: leasedLog(host, row.epoch, askedAtMs), host }
    }
    return { name: 'simulated', find: read, read, take, close: async () => {} }
  }

  return { row, storeOf, cutOff: (host, ms) => cutOffUntilMs.set(host, clock.now() + ms) }
}
