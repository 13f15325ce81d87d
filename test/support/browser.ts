import { existsSync } from 'node:fs'
import { chromium } from 'playwright-core'
import { atEnd } from './databases.ts'

const executablePath = process.env.CHROMIUM ?? ['/usr/bin/chromium', '/usr/bin/google-chrome'].find(existsSync)
export const hasBrowser = executablePath !== undefined

let launching

/** A page that reaches only this origin. `elsewhere` lists what else it asked for, and `faults` its uncaught errors. */
export async function openPage(origin) {
  launching ??= chromium.launch({ executablePath }).then((browser) => {
    atEnd(() => browser.close())
    return browser
  })
  const page = await (await launching).newPage()
  const [elsewhere, faults] = [[], []]
  page.on('pageerror', (error) => faults.push(error.message))
  await page.route(
    (address) => address.origin !== origin,
    (route) => elsewhere.push(route.request().url()) && route.abort(),
  )
  return { page, elsewhere, faults }
}
