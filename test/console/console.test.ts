import { once } from 'node:events'
import { join } from 'node:path'
import express from 'express'
import { afterEach, beforeAll, describe, expect, it } from 'vitest'
import { hasBrowser, openPage } from '../support/browser.ts'
import { atEnd } from '../support/databases.ts'
import { storedIn } from '../support/tables.ts'
import { asAdmin, markup, openOffice, secret } from './office.ts'

let office
beforeAll(async () => {
  office = await openOffice()
})

describe('its server', () => {
  const calls = ['map', 'sources', 'plan', 'activity', 'unfinished', 'details', 'resolve', 'copies']

  it.each(calls)('refuses %s to a role, and to a wrong secret', async (call) => {
    expect((await office.post(`/console/${call}`, {}, {})).status).toBe(403)
    expect((await office.post(`/console/${call}`, {}, { 'x-entente-admin-secret': 'guess' })).status).toBe(401)
  })

  it('gives everybody a page that holds no data', async () => {
    const response = await fetch(`${office.url}/console`)
    expect(response.headers.get('content-security-policy')).toContain("default-src 'none'")
    expect(await response.text()).not.toMatch(/office|north/)
  })

  it.each([
    ['constructor', {}, 404],
    ['plan', [], 400],
    ['plan', { query: 1 }, 400],
    ['details', {}, 400],
    ['resolve', { id: 'none', choice: 'keep' }, 400],
  ])('answers %s with %j as bad input', async (call, body, status) => {
    const response = await office.post(`/console/${call}`, body)
    expect([response.status, (await response.json()).errors[0].extensions.code]).toEqual([status, 'BAD_INPUT'])
  })

  it('takes no call by GET', async () => {
    expect((await fetch(`${office.url}/console/resolve`, { headers: asAdmin })).status).toBe(405)
  })
})

describe.runIf(hasBrowser)('its page, mounted in Express', () => {
  let page
  let elsewhere
  let faults
  beforeAll(async () => {
    const server = express().use('/api', office.federation.handler).listen(0, '127.0.0.1')
    atEnd(() => server.close().closeAllConnections())
    await once(server, 'listening')
    const origin = `http://127.0.0.1:${server.address().port}`
    ;({ page, elsewhere, faults } = await openPage(origin))
    await page.goto(`${origin}/api/console/`)
  })

  afterEach(async ({ task }) => {
    if (process.env.SCREENSHOTS) await page.screenshot({ path: join(process.env.SCREENSHOTS, `${task.id}.png`) })
    expect({ elsewhere, faults, images: await page.locator('img').count() }).toEqual({
      elsewhere: [],
      faults: [],
      images: 0,
    })
  })

  const visit = (name) => page.getByRole('link', { name }).click()
  const press = (name, within = page) => within.getByRole('button', { name, exact: true }).click()
  const shown = (selector) => expect.poll(() => page.locator(selector).allInnerTexts(), { timeout: 20_000 })
  const saying = (...texts) => texts.map((text) => expect.stringContaining(text))

  it('asks for the secret, and keeps it out of storage', async () => {
    await page.getByLabel('Admin secret').fill('guess')
    await press('Sign in')
    await shown('.failure').toEqual(saying('the admin secret is wrong'))
    await page.getByLabel('Admin secret').fill(secret)
    await press('Sign in')
    await shown('.federation').toEqual(['office'])
    expect(await page.evaluate('localStorage.length + sessionStorage.length + document.cookie.length')).toBe(0)
  })

  it('maps fragments to their sources, and shows which is down', async () => {
    await shown('.source .badge').toEqual(['up', 'up', 'down'])
    await shown('.entity:first-child .part').toEqual(saying('id < 10', 'id >= 10'))
    await shown('.part.down').toEqual(saying('rate', markup))
    await page.getByRole('searchbox').fill('GONE')
    await shown('.entity h2').toEqual(['rate', 'lost'])
    expect(await page.locator('.wires path').count()).toBe(3)
    await page.getByRole('searchbox').fill('')
  })

  it('runs a query from the map, and draws its plan', async () => {
    await press('Query account')
    await shown('.answer').toEqual(saying(markup))
    await shown('.totals > span').toEqual(saying('1 statement, 1 row', '1 statement, 1 row'))
    await shown('.fork .step .chip').toEqual(['north', 'south'])
  })

  it('plans without running, and tells what is wrong with a request', async () => {
    await page.getByLabel('Request').fill('query ($id: Int!) { account_by_pk(id: $id) { note } }')
    await page.getByLabel('Variables').fill('{ "id": 11 }')
    await press('Plan only')
    await shown('.tree').toEqual(saying('skipped'))
    await shown('.answer').toEqual(['It was not run.'])
    await page.getByLabel('Request').fill('{ acount { id } }')
    await page.keyboard.press('Control+Enter')
    await shown('.answer').toEqual(saying('BAD_INPUT at 1:3'))
  })

  it('draws who waits for whom, for as long as they do', async () => {
    const lock = (tx) => tx.get('account', { id: 1 }, { lock: 'update' })
    const transact = (body) => office.federation.transaction(body, { timeoutMs: 50_000 })
    let waiting
    await visit('Transactions')
    await transact(async (tx) => {
      await lock(tx)
      waiting = transact(lock)
      await shown('td:has(.badge):visible').toEqual(['running', 'waiting at locks on account'])
      const [{ waiter, holder }] = (await office.federation.internals.engine.concurrency.inspect()).waits
      expect(await page.locator('.party.warning title').textContent()).toBe(waiter)
      expect(await page.locator('.party.good title').textContent()).toBe(holder)
    })
    await waiting
    await page.getByText('Nobody waits.').waitFor()
  })

  it('shows the versions of a parked row', async () => {
    expect((await office.park()).errors[0].extensions.code).toBe('UNDO_CONFLICT')
    await shown('.unfinished-details mark').toEqual(saying('100', '5', '777'))
    await shown('nav a[aria-current] .badge').toEqual(['1'])
  })

  it('restores it only when the operator confirms, and only as it is shown', async () => {
    const balances = async () =>
      (await Promise.all([office.north, office.south].map((at) => storedIn(at, 'account', 'balance')))).flat()
    await press('Restore')
    await press('Cancel')
    expect(await balances()).toContain('777')
    for (const at of [office.north, office.south]) await at.sql('update account set balance = 5777 where balance = 777')
    await press('Restore')
    await press('Restore', page.getByRole('dialog'))
    await page.getByText('have been written again since').waitFor()
    await shown('.unfinished-details mark').toEqual(saying('100', '5', '5777'))
    expect(await balances()).toContain('5777')
    await press('Restore')
    await press('Restore', page.getByRole('dialog'))
    await page.getByText('No transaction is unfinished.').waitFor()
    expect(await balances()).toEqual(['100', '100'])
  })

  it('shows how far a copy is behind', async () => {
    await office.federation.data('mutation { insert_rate(objects: [{ id: 1 }, { id: 2 }]) { affected_rows } }')
    await visit('Copies')
    await shown('tbody tr:visible').toEqual([
      expect.stringMatching(/current\s+0 rows/),
      expect.stringMatching(/down.*2 rows/s),
    ])
  })
})
