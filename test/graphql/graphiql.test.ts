import { existsSync } from 'node:fs'
import { chromium } from 'playwright-core'
import { expect, it } from 'vitest'
import { atEnd } from '../support/databases.ts'
import { openShop } from './shop.ts'

const executablePath = process.env.CHROMIUM ?? ['/usr/bin/chromium', '/usr/bin/google-chrome'].find(existsSync)

it.runIf(executablePath)('GraphiQL shows the schema and runs a query, with no network', async () => {
  const { url, origin } = await openShop()
  const browser = await chromium.launch({ executablePath })
  atEnd(() => browser.close())
  const page = await browser.newPage()
  const elsewhere = []
  await page.route(
    (address) => address.origin !== origin,
    (route) => elsewhere.push(route.request().url()) && route.abort(),
  )
  await page.goto(`${url}?${new URLSearchParams({ query: '{ customer_by_pk(id: 11) { name } }' })}`)
  await page.locator('.graphiql-query-editor').getByText('customer_by_pk').waitFor()
  await page.locator('.graphiql-execute-button').click()
  await page.locator('.result-window').getByText('Ford').waitFor()
  await page.getByLabel('Show Documentation Explorer').click()
  await page.getByText('mutation_root').first().waitFor()
  expect(elsewhere).toEqual([])
})
