import type { Adapter } from '../../src/source/index.ts'
import { SqlSource } from '../sql/source.ts'
import { mysqlDriver } from './driver.ts'

export const mysql: Adapter = { open: (options) => new SqlSource(mysqlDriver(options), options) }
