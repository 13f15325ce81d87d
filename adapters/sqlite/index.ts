import type { Adapter } from '../../src/source/index.ts'
import { SqlSource } from '../sql/source.ts'
import { sqliteDriver } from './driver.ts'

export const sqlite: Adapter = { open: (options) => new SqlSource(sqliteDriver(options), options) }
