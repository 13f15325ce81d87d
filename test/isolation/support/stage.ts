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
  let resolve: () => void
  const promise = new Promise((given) => {
    resolve = given
  })
  return Object.assign(promise, { resolve })
}

/** Resolves once the condition holds. */
export async function until(condition) {
  while (!(await condition())) await sleep(5)
}

/**
 * Each line of the script is an actor's name and a step. An actor begins at its first step and commits after its last;
 * if it must run again, it repeats the steps that the script has reached. A step that has not ended after `patienceMs`
 * is taken to be blocked, and the script moves on. Actors are global transactions, except those that `locals` runs.
 *
 * Answers, by actor, what its last attempt read (null if it rolled back) and how often it ran again.
 */
export async function stage(federation, script, { patienceMs = 80, locals = {} } = {}) {
  const lines = script.map(([actor, step]) => ({ actor, step, cue: signal(), done: signal() }))
  const seen = {}
  const restarts = {}

  async function play(actor) {
    const own = lines.filter((line) => line.actor === actor)
    const body = async (tx) => {
      const values = []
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
      seen[actor] = await (locals[actor] ? locals[actor](body) : federation.transaction(body))
    } catch (error) {
      if (error !== rolledBack) throw error
      seen[actor] = null
    } finally {
      for (const line of own) line.done.resolve()
    }
  }

  const plays = Promise.allSettled([...new Set(lines.map(({ actor }) => actor))].map(play))
  for (const { cue, done } of lines) {
    cue.resolve()
    await Promise.race([done, sleep(patienceMs, undefined, { ref: false })])
  }
  for (const { status, reason } of await plays) if (status === 'rejected') throw reason
  return { seen, restarts }
}

/** For `locals`: runs the steps as one transaction of a database's own application. */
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
