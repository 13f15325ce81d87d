import { beforeAll, describe, expect, test } from 'vitest'
import { has } from '../support/databases.ts'
import { startProxy } from '../support/proxy.ts'
import { bytesMoved, openReading } from './support/reading.ts'
import { createDatabases, createTable, range, sourcesOf } from './support/tables.ts'

const codeOf = (n) => String(n).padStart(9, 'e')
const employeeFields = { code: 'string', first: 'string', last: 'string', dno: 'int', rest: 'string' }
const employees = range(10_000, (n) => ({
  code: codeOf(n),
  first: `first ${n}`.padEnd(15, '.'),
  last: `${n % 200 === 0 ? 'Z' : 'A'} ${n}`.padEnd(15, '.'),
  dno: 1 + (n % 100),
  rest: 'x'.repeat(57),
}))
const departmentFields = { dno: 'int', name: 'string', head: 'string', rest: 'string' }
const departments = range(100, (dno) => ({
  dno,
  name: `dept ${dno}`.padEnd(10, '.'),
  head: codeOf(100 * dno),
  rest: 'x'.repeat(12),
}))

describe.runIf(has('postgres', 'mysql')).each([
  ['postgres', 'mysql'],
  ['mysql', 'postgres'],
])('10,000 employees in %s and 100 departments in %s', (staffEngine, officeEngine) => {
  let reading
  let proxies
  beforeAll(async () => {
    const { staff, office } = await createDatabases({ staff: staffEngine, office: officeEngine })
    await createTable(staff, 'employee', employeeFields, employees)
    await createTable(office, 'department', departmentFields, departments)
    proxies = { staff: await startProxy(staff.url), office: await startProxy(office.url) }
    reading = await openReading({
      sources: sourcesOf(proxies),
      entities: {
        employee: {
          key: ['code'],
          fields: employeeFields,
          from: { source: 'staff', table: 'employee' },
          relations: { department: { one: 'department', on: { dno: 'dno' } } },
        },
        department: {
          key: ['dno'],
          fields: departmentFields,
          from: { source: 'office', table: 'department' },
          relations: { boss: { one: 'employee', on: { head: 'code' } } },
        },
      },
    })
  })

  /** The first run also reads the tables' descriptions and statistics, so the second is measured. */
  async function measure(request) {
    const answer = await reading.analyze(request)
    const bytes = await bytesMoved(Object.values(proxies), () => reading.data(request))
    if (process.env.SHOW_FIGURES) console.log(staffEngine, bytes, request)
    return { ...answer, bytes }
  }

  test('departments with their heads read 100 employees', async () => {
    const { data, sources, bytes } = await measure(
      '{ department(order_by: { dno: asc }) { name boss { first last } } }',
    )
    expect(data.department.map(({ boss }) => boss.first)).toEqual(range(100, (n) => employees[100 * n - 1].first))
    expect(sources.staff).toEqual({ statements: 1, rows: 100 })
    expect(bytes).toBeLessThan(15_000)
  })

  test('a filter on departments through their heads sends the heads’ keys', async () => {
    const { data, bytes } = await measure('{ department(where: { boss: { last: { _like: "A%" } } }) { name } }')
    expect(data.department).toHaveLength(50)
    expect(bytes).toBeLessThan(15_000)
  })

  test('employees with their departments move only the wanted columns, and each department once', async () => {
    const { data, sources, bytes } = await measure('{ employee { first last department { name } } }')
    expect(data.employee).toHaveLength(10_000)
    expect(sources.office).toEqual({ statements: 1, rows: 100 })
    // 34 bytes of values in a row, and up to 19 of the protocol's own.
    expect(bytes).toBeLessThan(10_000 * (34 + 19) + 15_000)
  })
})
