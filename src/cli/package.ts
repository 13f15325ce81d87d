import { fileURLToPath } from 'node:url'

/** Where package.json is. This module runs from `dist/src/cli`. */
export const packageFolder = fileURLToPath(new URL('../../..', import.meta.url))
