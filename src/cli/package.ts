import { fileURLToPath } from 'node:url'

/** Where package.json is, whether this runs from the source or from the build. */
export const packageFolder = fileURLToPath(
  new URL(import.meta.url.endsWith('.ts') ? '../..' : '../../..', import.meta.url),
)
