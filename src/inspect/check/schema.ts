/** Compares the federation file with the live schemas. It reads no row. */
import { type Catalog, driftOf, type Entity, type Field, type Part, type Placement } from '../../catalog/index.ts'
import { messageOf, quote } from '../../runtime/index.ts'
import { type ColumnInfo, isUniqueIn, type Source, type Sources, type TableInfo } from '../../source/index.ts'
import { always, literal } from '../../values/index.ts'
import { disagreements } from './agreement.ts'
import { type CheckProblem, error, type Finding, warning } from './finding.ts'
import { entitiesOf, partsIn, titleOf } from './forms.ts'

/** The parts at the sources that are `down` are passed over. */
export async function checkSchemas(catalog: Catalog, sources: Sources, down: ReadonlySet<string>): Promise<Finding[]> {
  const findings: Finding[] = []
  for (const entity of entitiesOf(catalog)) {
    const problems: CheckProblem[] = []
    const tables = new Map<Part, TableInfo>()
    for (const { form: part } of partsIn(entity.from)) {
      if (down.has(part.source)) continue
      await sources.table(part.source, part.table).then(
        (info) => tables.set(part, info),
        (cause: unknown) => problems.push(error('drift', `${titleOf(part)}: ${messageOf(cause)}`)),
      )
    }
    for (const [part, info] of tables) {
      const isWritten = catalog.entities.has(entity.name) && !catalog.sources.get(part.source)?.readOnly
      problems.push(...drift(entity, part, info), ...(isWritten ? obstacles(entity, part, info) : []))
      problems.push(...(await unreadable(sources.get(part.source), part, info)))
    }
    problems.push(...disagreements(entity, tables))
    findings.push(...problems.map((problem) => ({ ...problem, entity: entity.name })))
  }
  return findings
}

function* drift({ key }: Entity, part: Part, info: TableInfo): Iterable<CheckProblem> {
  for (const { field, problem, certain } of driftOf(part, info)) {
    const severity = certain ? error : warning
    yield severity('drift', `${titleOf(part)}${field ? `, for the field ${field.name}` : ''}: ${problem}`)
  }
  const keyColumns = [...columnsOf(part, key), ...part.fixed.map(({ column }) => column.name)]
  if (!isUniqueIn(info, keyColumns) && !info.view && !part.unnest) {
    const key = `the key (${keyColumns.join(', ')})`
    yield warning('drift', `${titleOf(part)} has no unique index on ${key}, so its own applications can repeat one`)
  }
}

const columnsOf = (part: Part, fields: Iterable<Field>): string[] =>
  [...fields].flatMap((field) => part.mappings.get(field)?.columns.map(({ name }) => name) ?? [])

/** Selects no row of the mapped columns, which is enough for the source to check the user's privileges. */
async function unreadable(source: Source, part: Part, info: TableInfo): Promise<CheckProblem[]> {
  if (info.sampled) return []
  const from = { info }
  const failureOf = async (columns: readonly ColumnInfo[]): Promise<string | undefined> => {
    const output = columns.map(({ name, type }) => ({ table: from, name, type }))
    const statement = source.compile({ from, where: always, output, limit: literal(0) })
    return statement && source.read(statement, []).then(() => undefined, messageOf)
  }
  const mapped = new Set([...columnsOf(part, part.fields), ...part.fixed.map(({ column }) => column.name)])
  const columns = info.columns.filter(({ name }) => mapped.has(name))
  const failure = await failureOf(columns)
  if (failure === undefined) return []
  const refused: string[] = []
  for (const column of columns) if (await failureOf([column])) refused.push(column.name)
  return [error('source', `${titleOf(part)}: reading (${refused.join(', ')}) fails: ${failure}`)]
}

/** What stands in the way of writes. */
function* obstacles(entity: Entity, part: Part, info: TableInfo): Iterable<CheckProblem> {
  if (info.view || info.sampled) return
  const title = titleOf(part)
  const written = new Set([...columnsOf(part, part.fields), ...part.fixed.map(({ column }) => column.name)])
  const isRequired = (column: ColumnInfo): boolean =>
    !column.nullable && !column.generated && column.default === undefined
  for (const { name } of info.columns.filter((column) => isRequired(column) && !written.has(column.name))) {
    yield warning(
      'drift',
      `${title} requires the column ${quote(name)}, which no field supplies, so an insert there fails`,
    )
  }
  for (const field of part.fields) {
    const [name] = columnsOf(part, [field])
    const column = info.columns.find((candidate) => candidate.name === name)
    if (field.generated && column && isRequired(column) && isFirst(entity.from, part) && info.reaches !== 'any') {
      yield warning('drift', `the field ${field.name} is generated, but ${title} makes no value for ${column.name}`)
    }
  }
  if (!info.transactional) {
    yield warning(
      'source',
      `${title} has no transactions: its writes are visible at once, and are undone by compensation`,
    )
  }
}

/** Whether an insert goes there before it goes anywhere else. */
function isFirst(form: Placement, part: Part): boolean {
  if (form.kind === 'part') return form === part
  return (form.kind === 'union' ? form.members : form.members.slice(0, 1)).some((member) => isFirst(member, part))
}
