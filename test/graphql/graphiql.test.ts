import { expect, it } from 'vitest'
import { hasBrowser, openPage } from '../support/browser.ts'
import { openShop } from './shop.ts'

it.runIf(hasBrowser)('GraphiQL shows the schema and runs a query, with no network', async () => {
  const { url, origin } = await openShop()
  const { page, elsewhere } = await openPage(origin)
  await page.goto(`${url}?${new URLSearchParams({ query: '{ customer_by_pk(id: 11) { name } }' })}`)
  await page.locator('.graphiql-query-editor').getByText('customer_by_pk').waitFor()
  await page.locator('.graphiql-execute-button').click()
  await page.locator('.result-window').getByText('Ford').waitFor()
  await page.getByLabel('Show Documentation Explorer').click()
  await page.getByText('mutation_root').first().waitFor()
  expect(elsewhere).toEqual([])
})
