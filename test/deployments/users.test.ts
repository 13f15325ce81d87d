import { setTimeout as sleep } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { begin, createAccounts, openDatabase, openSource, serverEngines, uniqueName } from '../sessions/support.ts'
import { newUser } from './support.ts'

test.each(serverEngines)("a coordinator waits for its predecessor's write as another user of %s", async (engine) => {
  const database = await openDatabase(engine)
  const accounts = await createAccounts(database)
  const log = uniqueName()
  const sourceIn = async (epoch) => {
    const source = openSource(engine, await newUser(database, 10))
    source.recovery.identify({ log, epoch })
    return source
  }
  const [former, current] = [await sourceIn(1), await sourceIn(2)]
  const branch = await begin(former)
  await branch.write(accounts.add({ id: 1 }, { balance: 1 }))
  const fenced = current.recovery.endOlderSessions()
  expect(await Promise.race([fenced, sleep(500, 'waiting')])).toBe('waiting')
  await branch.commit()
  await fenced
})
