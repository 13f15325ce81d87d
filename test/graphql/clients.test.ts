import { createRequire } from 'node:module'
import { ApolloClient, CombinedGraphQLErrors, gql, HttpLink, InMemoryCache } from '@apollo/client'
import { expect, it } from 'vitest'
import { openShop } from './shop.ts'

const { url, data } = await openShop()

const customer = gql`
  query Customer($id: Int!) {
    customer_by_pk(id: $id) { id balance pin invoices_aggregate { aggregate { sum { total } } } }
  }`
const credit = gql`
  mutation Credit($id: Int!, $amount: numeric!) {
    update_customer_by_pk(pk_columns: { id: $id }, _inc: { balance: $amount }) @expect(rows: 1) { id balance }
  }`

it('Apollo Client reads, writes, keeps its cache in step and sees the codes of errors', async () => {
  const client = new ApolloClient({ link: new HttpLink({ uri: url }), cache: new InMemoryCache() })
  const read = { query: customer, variables: { id: 10 } }
  expect((await client.query(read)).data.customer_by_pk).toMatchObject({
    __typename: 'customer',
    balance: '2700.00',
    invoices_aggregate: { aggregate: { sum: { __typename: 'invoice_sum_fields', total: '350' } } },
  })
  await client.mutate({ mutation: credit, variables: { id: 10, amount: '0.25' } })
  expect(client.readQuery(read).customer_by_pk.balance).toBe('2700.25')

  const error = await client.mutate({ mutation: credit, variables: { id: 99, amount: 1 } }).catch((thrown) => thrown)
  expect(CombinedGraphQLErrors.is(error)).toBe(true)
  expect(error.errors[0].extensions).toEqual({ code: 'EXPECTATION_FAILED', retryable: false })
})

it('GraphQL Code Generator types operations from the introspected schema', async () => {
  // Loaded as Node does, so that all four share one copy of graphql.
  const require = createRequire(import.meta.url)
  const { buildClientSchema, getIntrospectionQuery, parse, printSchema } = require('graphql')
  const schema = parse(printSchema(buildClientSchema(await data(getIntrospectionQuery()))))
  const output = await require('@graphql-codegen/core').codegen({
    filename: 'types.ts',
    schema,
    documents: [{ document: customer }, { document: credit }],
    config: { scalars: { numeric: 'string', bigint: 'string' } },
    plugins: [{ schema: {} }, { operations: {} }],
    pluginMap: {
      schema: require('@graphql-codegen/typescript'),
      operations: require('@graphql-codegen/typescript-operations'),
    },
  })
  expect(output).toContain('export type Customer_Bool_Exp = {')
  expect(output).toMatch(/type CustomerQuery = .*id: number, balance: string, pin\?: string \| null/)
  expect(output).toContain('export type CreditMutationVariables')
})
