/** The tests that need a real Trino: `TRINO_URL=http://127.0.0.1:8080 npm run test:trino`. */
import base from '../../vitest.config.ts'

if (!process.env.TRINO_URL) throw new Error('TRINO_URL must name a Trino; docs/trino.md says how to start one')

export default { ...base, test: { ...base.test, include: ['test/trino/*.trino.ts'], testTimeout: 1_800_000 } }
