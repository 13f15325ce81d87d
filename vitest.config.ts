import { defineConfig } from 'vitest/config'
import { compiled } from './test/support/built.ts'
import { filesOf } from './test/support/suites.ts'

export default defineConfig(({ mode }) => ({
  plugins: [{ name: 'compiled', enforce: 'pre', resolveId: compiled }],
  test: {
    ...filesOf(mode),
    globalSetup: ['test/support/folders.ts', 'test/support/built.ts', 'test/support/servers/setup.ts'],
    // All files share one server of each engine, and its connections.
    maxWorkers: 2,
    testTimeout: 60_000,
    hookTimeout: 60_000,
  },
}))
