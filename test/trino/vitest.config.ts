/** The tests that need a real Trino: `npm run test:trino`. */
import configOf from '../../vitest.config.ts'

const base = configOf({ mode: 'test' })

export default {
  ...base,
  test: {
    ...base.test,
    include: ['test/trino/*.trino.ts'],
    globalSetup: [...base.test.globalSetup, 'test/trino/setup.ts'],
    testTimeout: 1_800_000,
  },
}
