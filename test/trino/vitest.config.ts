/** The tests that need a real Trino: `npm run test:trino`. */
import base from '../../vitest.config.ts'

export default {
  ...base,
  test: {
    ...base.test,
    include: ['test/trino/*.trino.ts'],
    globalSetup: [...base.test.globalSetup, 'test/trino/setup.ts'],
    testTimeout: 1_800_000,
  },
}
