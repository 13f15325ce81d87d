/**
 * A coordinator in a process of its own, to be killed or frozen. Its argument is `{ config, dieAt, without }`, and each
 * message asks for a transfer. A transfer stops for good at the step `haltAt`, so one kill can strike many steps.
 */
import { AsyncLocalStorage } from 'node:async_hooks'
import { sourceRecordPrefix } from '../../../src/commit/log/log.ts'
import { SqliteWriter } from '../../../src/commit/log/sqlite/writer.ts'
import { openFederation } from '../../../src/index.ts'
import { step, withSteps } from './steps.ts'
import { outcomeOf, refuse, transfer } from './transfer.ts'

const { config, dieAt, without } = JSON.parse(process.argv[2])
const current = new AsyncLocalStorage()
const recoverySteps = new Set()

const freeze = () => process.kill(process.pid, 'SIGSTOP')

async function onStep(name, target) {
  const order = current.getStore()
  if (without && name.startsWith('before') && name.endsWith(without)) return 'skip'
  if (!order || order.ended) {
    recoverySteps.add(name)
    if (name === dieAt) process.kill(process.pid, 'SIGKILL')
    return
  }
  const numbered = `${name} #${order.steps.filter((earlier) => earlier.startsWith(`${name} #`)).length + 1}`
  order.steps.push(numbered)
  if (numbered === order.haltAt) await new Promise(() => process.send({ id: order.id, halted: true }))
  if (numbered === order.freezeAt) await new Promise((sent) => process.send({ id: order.id }, sent)).then(freeze)
  if (numbered === order.refuseAt) await refuse(target)
}

const { write } = SqliteWriter.prototype
SqliteWriter.prototype.write = function (commands) {
  if (commands[0]?.[1].toString().startsWith(sourceRecordPrefix)) return write.call(this, commands)
  const name = commands[0]?.[0] === 'add' ? 'log.add' : 'log.trim'
  const run = () => step(onStep, name, this, () => write.call(this, commands))
  return name === 'log.add' ? run() : current.exit(run)
}

const federation = await openFederation(await withSteps(config, onStep))

process.on('message', async (message) => {
  const { id, route, text, keyed } = message
  if (id === 'recover') {
    const { transactions } = await federation.internals.engine.coordinator.recover()
    return process.send({ id, transactions, steps: [...recoverySteps] })
  }
  if (id === 'health') return process.send({ id, ...(await federation.internals.engine.coordinator.health()) })
  const order = { ...message, steps: [] }
  const options = keyed ? { idempotencyKey: `transfer ${id}` } : {}
  const send = () => (text ? federation.graphql(text) : transfer(federation, route, id, options))
  const response = await current.run(order, send)
  order.ended = true
  process.send({ id, outcome: outcomeOf(response), message: response.errors?.[0].message, steps: order.steps })
})
process.on('disconnect', () => process.exit())
process.send({ id: 'ready' })
