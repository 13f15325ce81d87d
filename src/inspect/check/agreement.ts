/** Where the parts that store one field would treat the same write differently. */
import type { Entity, Field, Part } from '../../catalog/index.ts'
import { groupBy, quote } from '../../runtime/index.ts'
import type { ColumnInfo, TableInfo } from '../../source/index.ts'
import { BadValue, readStored } from '../../values/index.ts'
import { type CheckProblem, warning } from './finding.ts'
import { titleOf } from './forms.ts'

/** A field's one column in one part. */
interface Stored {
  readonly field: Field
  readonly part: Part
  readonly info: TableInfo
  readonly column: ColumnInfo
}

/** Each says what one part does about a field, or nothing if that cannot be compared. */
const aspects: Readonly<Record<string, (stored: Stored, entity: Entity) => string | undefined>> = {
  default: defaultOf,
  nulls(stored) {
    if (!isPlain(stored)) return undefined
    return stored.column.nullable ? 'allowed' : 'refused'
  },
  length: (stored) => (isPlain(stored) ? /char[a-z ]*\((\d+)\)/i.exec(stored.column.nativeType)?.[1] : undefined),
  decimals: (stored) =>
    isPlain(stored) && stored.column.type === 'numeric' ? stored.column.scale?.toString() : undefined,
  uniqueness({ field, info, column }, { key }) {
    if (key.includes(field)) return undefined
    return info.indexes.some(({ unique, columns }) => unique && String(columns) === column.name)
      ? 'unique'
      : 'not unique'
  },
}

export function* disagreements(entity: Entity, tables: ReadonlyMap<Part, TableInfo>): Iterable<CheckProblem> {
  const declared = [...tables].filter(([, info]) => !info.sampled && !info.view)
  for (const field of entity.fields.values()) {
    const places = declared.flatMap(([part, info]): Stored[] => {
      const [only, ...more] = part.mappings.get(field)?.columns ?? []
      const column = info.columns.find(({ name }) => name === only?.name)
      return column && more.length === 0 ? [{ field, part, info, column }] : []
    })
    for (const [aspect, answerOf] of Object.entries(aspects)) {
      const camps = groupBy(places, (stored) => answerOf(stored, entity))
      camps.delete(undefined)
      if (camps.size < 2) continue
      const sides = [...camps].map(
        ([answer, camp]) => `${answer} in ${camp.map(({ part }) => titleOf(part)).join(', ')}`,
      )
      yield warning('parts', `the parts disagree on the ${aspect} of ${field.name}: ${sides.join('; ')}`)
    }
  }
}

const isPlain = ({ field, part }: Stored): boolean => part.mappings.get(field)?.expression.kind === 'column'

/** A constant as the engines print it: perhaps in brackets or quotes, and with a cast. */
const constant = /^\(*(?:'((?:[^']|'')*)'|(-?[\d.]+|true|false))\)*(?:::[\w ]+)?$/i

/** As the field would show it. The file's own default settles the matter. */
function defaultOf({ field, part, info, column }: Stored): string | undefined {
  const mapping = part.mappings.get(field)?.fitted(info)
  if (!mapping?.columns[0] || field.default !== undefined || field.generated || column.generated) return undefined
  if (column.default === undefined || /^null\b/i.test(column.default)) return 'none'
  const [, text, word] = constant.exec(column.default) ?? []
  const stored = text?.replaceAll("''", "'") ?? word?.toLowerCase()
  if (stored === undefined) return 'computed'
  const cell = mapping.read([readStored(mapping.columns[0].type, stored)])
  if (cell === null) return 'none'
  return quote(cell instanceof BadValue ? stored : cell)
}
