import type { Adapter } from '../../src/source/index.ts'
import { SqlSource } from '../sql/source.ts'
import { postgresDriver } from './driver.ts'

export const postgres: Adapter = { open: (options) => new SqlSource(postgresDriver(options), options) }
