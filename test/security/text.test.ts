/** Text that means something to SQL, MongoDB or JavaScript stays data, or is refused, wherever a value goes. */
import { afterAll, describe, expect, it } from 'vitest'
import { asAdmin, auth, bearer, createTable, openServed } from '../graphql/shop.ts'
import { createDatabase, engines, has } from '../support/databases.ts'

const texts = [
  ...["o'clock", "' or '1'='1", '"; drop table note; --', '`', '\\', "\\'", '/*', '?', '\\?', '??', ':name', '$1'],
  ...['$body', '$$ROOT', '$&', '${x}', '{"$ne":null}', '__proto__', 'constructor', '%', '_', '.*', '{"a","b"}', 'NULL'],
  ...['</script>', 'a\r\nb', '\u2028', '😀'],
]
const documents = [
  '{"$ne":null}',
  '{"$where":"true"}',
  '{"$set":{"body":"x"}}',
  '{"$numberLong":"1"}',
  '{"$claim":"tag"}',
  '{"__proto__":{"polluted":true}}',
  '{"a.b":"$body"}',
  '"$body"',
  '{"nul":"\\u0000"}',
].map((text) => JSON.parse(text))

const likeExactly = (text) => text.replace(/[\\%_]/g, '\\$&')
const regexExactly = (text) => `^${text.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&')}$`

afterAll(() => expect({}.polluted).toBeUndefined())

describe.each(engines.filter((engine) => has(engine)))('on %s', async (engine) => {
  const database = await createDatabase(engine)
  const columns = `id varchar(100) primary key, body varchar(100), doc ${engine === 'postgres' ? 'jsonb' : 'json'}`
  await createTable(database, 'note', columns, [{ id: 'plain', body: 'plain' }])
  const served = await openServed({
    auth,
    sources: { db: { url: database.url } },
    entities: {
      note: {
        key: ['id'],
        fields: { id: 'string', body: 'string', doc: 'json?' },
        from: { source: 'db', table: 'note' },
        relations: { namesakes: { many: 'note', on: { body: 'id' } } },
        access: { owner: { select: { fields: ['id'], where: { body: { _eq: { $claim: 'tag' } } } } } },
      },
    },
    procedures: { echo: { args: { text: 'string' }, returns: 'string', run: (_, { text }) => text } },
  })
  const post = (text, variables?, headers?) => served.post(text, variables, { ...asAdmin, ...headers })
  const expectUntouched = async () =>
    expect(await served.data('{ note { id body doc } }')).toEqual({ note: [{ id: 'plain', body: 'plain', doc: null }] })

  /** Sends the request with these values as variables, and with them written into its text. */
  function bothWays(kind, selection, variables) {
    const declared = Object.keys(variables).map((name) => `$${name}: String!`)
    const written = selection.replace(/\$(\w+)/g, (_, name) => JSON.stringify(variables[name]))
    return [() => post(`${kind} (${declared}) ${selection}`, variables), () => post(`${kind} ${written}`)]
  }

  const writes = `{
    insert_note_one(object: { id: $text, body: "new" }) { id }
    upsert: insert_note_one(object: { id: $text, body: $text }, on_conflict: { constraint: note_pkey, update_columns: body }) { body }
    update_note(where: { body: { _eq: $text } }, _set: { body: "changed" }) { affected_rows }
    update_note_by_pk(pk_columns: { id: $text }, _set: { body: $text }) { body }
    echo(text: $text)
  }`
  const reads = `{
    note_by_pk(id: $text) { namesakes { id } }
    eq: note(where: { body: { _eq: $text } }) { id }
    in: note(where: { body: { _in: [$text, "other"] } }) { id }
    between: note(where: { body: { _gte: $text, _lte: $text } }) { id }
    like: note(where: { body: { _like: $like } }) { id }
    ilike: note(where: { body: { _ilike: $like } }) { id }
    regex: note(where: { body: { _regex: $regex } }) { id }
    related: note(where: { namesakes: { body: { _eq: $text } } }) { id }
    neq: note(where: { body: { _neq: $text, _nin: [$text] } }) { id }
    note_groups(having: { key: { body: { _eq: $text } } }) { key { body } }
  }`
  const deletion = '{ delete_note(where: { body: { _eq: $text } }) { affected_rows } }'

  it('awkward text is written, found, joined and deleted as it is', async () => {
    for (const [index, text] of texts.entries()) {
      const row = [{ id: text }]
      const one = { affected_rows: 1 }
      expect((await bothWays('mutation', writes, { text })[index % 2]()).json).toEqual({
        data: {
          ...{ insert_note_one: row[0], upsert: { body: text }, update_note: one },
          ...{ update_note_by_pk: { body: text }, echo: text },
        },
      })
      for (const read of bothWays('query', reads, { text, like: likeExactly(text), regex: regexExactly(text) })) {
        expect((await read()).json).toEqual({
          data: {
            ...{ note_by_pk: { namesakes: row }, eq: row, in: row, between: row, like: row, ilike: row, regex: row },
            ...{ related: row, neq: [{ id: 'plain' }], note_groups: [{ key: { body: text } }] },
          },
        })
      }
      const owner = await bearer({ role: 'owner', tag: text })
      expect((await served.post('{ note { id } }', {}, owner)).json).toEqual({ data: { note: row } })
      expect((await bothWays('mutation', deletion, { text })[index % 2]()).json).toEqual({ data: { delete_note: one } })
    }
    await expectUntouched()
  })

  it('NUL, half a surrogate pair and an operator in place of text are refused', async () => {
    for (const text of ['a\0b', '\ud800', { $ne: null }, ['plain']]) {
      const requests = [
        ...bothWays('mutation', writes, { text }),
        ...bothWays('mutation', deletion, { text }),
        ...bothWays('query', reads, { text, like: 'a', regex: 'a' }),
        ...bothWays('query', reads, { text: 'a', like: text, regex: 'a' }),
        ...bothWays('query', reads, { text: 'a', like: 'a', regex: text }),
      ]
      for (const request of requests) expect((await request()).code).toBe('BAD_INPUT')
      const owner = await bearer({ role: 'owner', tag: text })
      expect((await served.post('{ note { id } }', {}, owner)).json).toEqual({ data: { note: [] } })
    }
    await expectUntouched()
  })

  it('a JSON value that looks like an operator is stored as it is, or refused', async () => {
    const text = `mutation ($doc: jsonb!) {
      insert_note_one(object: { id: "doc", body: "b", doc: $doc }) { doc }
      update_note_by_pk(pk_columns: { id: "doc" }, _set: { doc: $doc }) { body }
      delete_note(where: { doc: { _eq: $doc } }) { returning { id doc } }
    }`
    const refusals = []
    for (const doc of documents) {
      const response = await post(text, { doc })
      if (response.code === 'BAD_INPUT') refusals.push(doc)
      else {
        const data = {
          insert_note_one: { doc },
          update_note_by_pk: { body: 'b' },
          delete_note: { returning: [{ id: 'doc', doc }] },
        }
        expect(response.text).toBe(JSON.stringify({ data }))
      }
      await expectUntouched()
    }
    expect(refusals.length).toBeLessThan(documents.length / 2)
  })

  it('an awkward idempotency key is just a key', async () => {
    for (const key of ["'; --", '__proto__', '$set', '?']) {
      const once = () => post('mutation { echo(text: "a") }', {}, { 'idempotency-key': key })
      expect([(await once()).json, (await once()).json]).toEqual(Array(2).fill({ data: { echo: 'a' } }))
    }
  })

  it.each(['__proto__', 'constructor', '$where', 'toString'])('%s is the name of nothing', async (name) => {
    const member = (value) => JSON.parse(`{${JSON.stringify(name)}:${JSON.stringify(value)}}`)
    const inputs = [
      ['note_bool_exp!', 'delete_note(where: $x)', member({ polluted: true })],
      ['note_bool_exp!', 'delete_note(where: $x)', { id: member('plain') }],
      ['note_set_input', 'update_note(where: {}, _set: $x)', member({ polluted: true })],
      ['note_insert_input!', 'insert_note(objects: [$x])', { id: 'x', body: 'x', ...member({ polluted: true }) }],
      ['note_on_conflict', 'insert_note(objects: [], on_conflict: $x)', { constraint: name }],
    ]
    for (const [type, field, x] of inputs) {
      expect((await post(`mutation ($x: ${type}) { ${field} { affected_rows } }`, { x })).code).toBe('BAD_INPUT')
    }
    for (const options of [{ where: member({}) }, { order_by: member('asc') }, { fields: [name] }, member(1)]) {
      await expect(served.find('note', options)).rejects.toMatchObject({ code: 'BAD_INPUT' })
    }
    await expect(served.find(name)).rejects.toMatchObject({ code: 'BAD_INPUT' })
    await expectUntouched()
  })
})
