import { beforeAll, describe, test } from 'vitest'
import { checks } from '../../src/conformance/index.ts'
import { has } from '../support/databases.ts'
import { variants } from './harnesses.ts'

for (const { name, engine, installed = true, only = /./, open } of variants) {
  describe.runIf(installed && has(engine))(name, () => {
    let harness = null
    beforeAll(async () => {
      harness = await open(engine)
    })
    for (const check of checks.filter((each) => only.test(each.name))) {
      test(check.name, async ({ skip }) => {
        if (!(await check.run(harness))) skip('the source does not offer this')
      })
    }
  })
}
