/** Each way in which a connection can end, met by a read, a stream, a write and a commit. */
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { describe, expect, test } from 'vitest'
import { begin, createAccounts, openSource } from '../sessions/support.ts'
import { atEnd, createDatabase, has } from '../support/databases.ts'

function postgresError(severity, code) {
  const fields = Buffer.from(`S${severity}\0C${code}\0Mthe session ends\0\0`)
  const head = Buffer.from('E\0\0\0\0')
  head.writeInt32BE(fields.length + 4, 1)
  return Buffer.concat([head, fields])
}

function mysqlError(number, state = 'HY000') {
  const packet = Buffer.from(`\0\0\0\x01\xff\0\0#${state}the session ends`, 'latin1')
  packet.writeUInt8(packet.length - 4)
  packet.writeUInt16LE(number, 5)
  return packet
}

const lastWords = (bytes) => (socket) => socket.end(bytes)

const ofSockets = {
  'a close': (socket) => socket.end(),
  'a reset': (socket) => socket.resetAndDestroy(),
  'half an answer': (socket, answer) => socket.end(answer.subarray(0, 3)),
}

const endings = {
  postgres: {
    ...ofSockets,
    'a shutdown': lastWords(postgresError('FATAL', '57P01')),
    'a panic': lastWords(postgresError('PANIC', '58030')),
    'a fatal error in another language': lastWords(postgresError('ВАЖНО', '53200')),
    "a pooler's lost server": lastWords(postgresError('ERROR', '08P01')),
  },
  mysql: {
    ...ofSockets,
    'a shutdown': lastWords(mysqlError(1053, '08S01')),
    "MariaDB's kill": lastWords(mysqlError(1927, '70100')),
    "MySQL's kill": lastWords(mysqlError(3169)),
    "MySQL's idle timeout": lastWords(mysqlError(4031)),
    "a proxy's lost server": lastWords(mysqlError(2013)),
  },
}

/** A relay that, once `fail` is set, calls it in place of passing on the server's next answer. */
async function startRelay(url) {
  const { hostname: host, port } = new URL(url)
  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ host, port: Number(port), noDelay: true }).on('error', () => {})
    client
      .on('error', () => {})
      .on('close', () => upstream.destroy())
      .pipe(upstream)
    upstream
      .on('close', () => client.end())
      .on('data', (answer) => {
        const { fail } = relay
        if (!fail) return void client.write(answer)
        relay.fail = undefined
        upstream.removeAllListeners('data')
        fail(client, answer)
      })
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  atEnd(() => void server.close())
  const relay = { url: Object.assign(new URL(url), { port: server.address().port }).href, fail: undefined }
  return relay
}

describe.each(Object.keys(endings).filter((engine) => has(engine)))('a connection to %s', async (engine) => {
  const database = await createDatabase(engine)
  const relay = await startRelay(database.url)
  const source = openSource(engine, relay.url)
  const accounts = await createAccounts({ ...database, source })
  const [select, write] = [accounts.select(['id']), accounts.add({ id: 1 }, { balance: 1 })]
  const codeOf = (call) =>
    call.then(
      () => 'no error',
      ({ code }) => code,
    )

  async function outcome(fail, call) {
    const branch = await begin(source)
    await branch.write(write)
    relay.fail = fail
    const calls = {
      read: () => branch.read(select, []),
      stream: () => branch.stream(select, [])[Symbol.asyncIterator]().next(),
      write: () => branch.write(write),
      commit: () => branch.commit(),
    }
    return codeOf(calls[call]()).finally(() => branch.rollback())
  }

  test.each(Object.entries(endings[engine]))('is lost by %s', async (_, fail) => {
    const [before] = await accounts.balances()
    for (const call of ['read', 'stream', 'write'])
      expect([call, await outcome(fail, call)]).toEqual([call, 'SOURCE_UNAVAILABLE'])
    expect(await outcome(fail, 'commit')).toBe('OUTCOME_UNKNOWN')
    expect(await accounts.balances()).toEqual([before + 1, 100])
  })

  test.runIf(engine === 'mysql')('leaves the outcome open when a commit fails with an unknown error', async () => {
    expect(await outcome((socket) => socket.write(mysqlError(9002)), 'commit')).toBe('OUTCOME_UNKNOWN')
  })
})
