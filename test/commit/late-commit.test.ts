import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, it } from 'vitest'
import { atEnd } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { audit, configOf, createBank, eventually, hasKinds, newAccount } from './support/banks.ts'
import { outcomeOf, transfer } from './support/transfer.ts'

/**
 * A network that can hold a commit back. It then drops its clients and refuses new ones until `heal`, while the server
 * still has the session. `deliver` lets the commit arrive.
 */
async function startNetwork(url, isCommit) {
  const target = new URL(url)
  const clients = new Set()
  const network = { armed: false, down: false, deliver: undefined }
  const server = createServer((client) => {
    if (network.down) return void client.destroy()
    const upstream = connect(Number(target.port), target.hostname).on('error', () => {})
    let holding = false
    clients.add(client)
    atEnd(() => upstream.destroy())
    upstream.on('data', (chunk) => client.write(chunk)).on('close', () => client.destroy())
    client.on('error', () => {}).on('close', () => holding || upstream.destroy())
    client.on('data', (chunk) => {
      if (!network.armed || !isCommit.test(chunk.toString('latin1'))) return void upstream.write(chunk)
      holding = true
      Object.assign(network, { armed: false, down: true, deliver: () => upstream.write(chunk) })
      for (const one of clients) one.destroy()
    })
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  atEnd(() => server.close())
  const address = Object.assign(new URL(url), { port: server.address().port })
  if (address.protocol === 'mongodb:') address.search = 'directConnection=true&serverSelectionTimeoutMS=300'
  return Object.assign(network, { url: address.href })
}

const commits = { postgres: /commit\0/, mysqlCompensated: /commit$/, mongo: /commitTransaction/ }

describe.each(Object.keys(commits).filter((kind) => hasKinds(kind)))(
  'a one-phase commit that is delayed, at %s',
  (kind) => {
    it('cannot land once a query has read its tables', async () => {
      const bank = await createBank(kind)
      const network = await startNetwork(bank.url, commits[kind])
      bank.source.url = network.url
      const federation = await open(configOf([bank]))
      const id = await newAccount([bank])
      await federation.find(bank.name, {})
      network.armed = true
      expect(outcomeOf(await transfer(federation, [bank.name], id))).toBe('OUTCOME_UNKNOWN')
      const { transactions } = await federation.internals.engine.coordinator.list()
      expect(transactions).toMatchObject([{ state: 'in-doubt', reason: expect.stringContaining('went unanswered') }])

      network.down = false
      await eventually(() => federation.find(bank.name, {}).catch(({ code }) => code)).toEqual([{ id, balance: 100 }])
      network.deliver()
      await sleep(200)
      expect(await audit([bank], id)).toBe('absent')
    })
  },
)
