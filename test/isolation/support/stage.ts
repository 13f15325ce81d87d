/** Plays transactions step by step, in the order of a script. A step is given its transaction and what that has read. */
import { setTimeout as sleep } from 'node:timers/promises'
import { byId } from './items.ts'

export const read = (id, options?) => async (tx, seen) =>
  seen.push((await tx.get('item', { id }, options))?.value ?? null)
export const search = (value) => async (tx, seen) =>
  seen.push((await tx.find('item', { where: { value: { _eq: value } } })).length)
export const insert = (id, value) => (tx) => tx.insert('item', [{ id, value }])
export const add = (id, value) => (tx) => tx.update('item', { where: byId(id), _inc: { value } })
export const write = (id, value) => (tx, seen) =>
  tx.update('item', { where: byId(id), _set: { value: typeof value === 'function' ? value(...seen) : value } })

const rolledBack = new Error('rolled back by the script')
export const commit = async () => {}
export const rollBack = () => Promise.reject(rolledBack)

export function signal() {
  const state = { resolved: false }
  const promise = new Promise((resolve) => {
    state.resolve = () => resolve(void Object.assign(promise, { resolved: true }))
  })
  return Object.assign(promise, state)
}

/** Marks a step that may wait where the federation cannot see it. The script gives it a moment, and moves on. */
export const unseen = (step) => Object.assign((...given) => step(...given), { unseen: true })

const momentMs = 60

/** Resolves when every actor has either taken its steps so far, or is known to wait for another. */
async function standstill({ internals }, lines) {
  if (lines.at(-1).step.unseen) await Promise.race([lines.at(-1).done, sleep(momentMs)])
  for (;;) {
    const open = lines.filter(({ done }) => !done.resolved)
    const busy = open.filter((line) => !line.step.unseen && line === open.find(({ actor }) => actor === line.actor))
    if (busy.length === 0) return
    if (await Promise.race([...busy.map(({ done }) => done), sleep(10, true)])) {
      const { waits } = await internals.engine.concurrency.inspect()
      const waiters = new Set(waits.map(({ waiter }) => waiter).filter((name) => !name.startsWith('session ')))
      if (waiters.size >= busy.length) return
    }
  }
}

/**
 * Each line of the script is an actor's name and a step. An actor begins at its first step and commits after its last;
 * if it must run again, it repeats the steps that the script has reached. The script moves on when a step has ended or
 * is blocked. Actors are global transactions, except those that `runners` has another way to run.
 *
 * Answers, by actor, what its last attempt read (null if it rolled back) and how often it ran again.
 */
export async function stage(federation, script, runners = {}) {
  const lines = script.map(([actor, step]) => ({ actor, step, cue: signal(), done: signal() }))
  const seen = {}
  const restarts = {}

  async function play(actor) {
    const own = lines.filter((line) => line.actor === actor)
    const body = async (tx) => {
      const values = []
      // What an earlier attempt did is undone, so those steps are open again.
      for (const line of own) if (line.done.resolved) line.done = signal()
      restarts[actor] = (restarts[actor] ?? -1) + 1
      for (const line of own) {
        await line.cue
        await line.step(tx, values)
        if (line !== own.at(-1)) line.done.resolve()
      }
      return values
    }
    await own[0].cue
    try {
      seen[actor] = await (runners[actor] ? runners[actor](body) : federation.transaction(body))
    } catch (error) {
      if (error !== rolledBack) throw error
      seen[actor] = null
    } finally {
      for (const line of own) line.done.resolve()
    }
  }

  const plays = Promise.allSettled([...new Set(lines.map(({ actor }) => actor))].map(play))
  for (const [index, { cue }] of lines.entries()) {
    cue.resolve()
    await standstill(federation, lines.slice(0, index + 1))
  }
  for (const { status, reason } of await plays) if (status === 'rejected') throw reason
  return { seen, restarts }
}

/** For `runners`: runs the steps as one transaction of a database's own application. */
export const localTransaction =
  (database, begin = ['begin']) =>
  async (body) => {
    const { sql, close } = await database.session()
    try {
      for (const statement of begin) await sql(statement)
      const seen = await body(sql)
      await sql('commit')
      return seen
    } finally {
      await close()
    }
  }
