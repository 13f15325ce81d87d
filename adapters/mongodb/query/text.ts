import { type Column, isAggregate, type LocalFilter, type Output, type Select } from '../../../src/source/select.ts'
import { isAlways, isJunction } from '../../../src/values/filter.ts'

/** The outline of a select's pipeline, for people. The real one depends on the values, and is built for each run. */
export function describeSelect(select: Select): string {
  const { from, joins = [], where, output, groupBy, order = [], limit, offset, per = [], lock } = select
  const nameOf = ({ table, name }: Column): string => (table === from ? name : `${table.info.name.table}.${name}`)
  const outputText = (each: Output): string =>
    isAggregate(each)
      ? `$${each.fn}(${each.distinct ? 'distinct ' : ''}${each.column ? nameOf(each.column) : ''})`
      : nameOf(each)

  function filterText(filter: LocalFilter): string {
    if (isJunction(filter)) return `$${filter.kind}(${filter.filters.map(filterText).join(', ')})`
    if (filter.kind === 'exists') return '…'
    if (filter.kind === 'tuples') return `[${filter.columns.map(nameOf).join(', ')}] $in ?`
    if (filter.kind === 'compare') return `${nameOf(filter.ref)} $${filter.op.replace('neq', 'ne')} ?`
    const test = { null: '$eq null', in: '$in ?', match: '$regex ?' }[filter.kind]
    return `${nameOf(filter.ref)} ${filter.negated ? '$not ' : ''}${test}`
  }

  const stages = [
    from.unnest !== undefined && `$unwind ${from.unnest}`,
    ...joins.map(({ table, on }) => `$lookup ${table.info.name.table} on ${on.map((p) => p.map(nameOf).join(' = '))}`),
    !isAlways(where) && `$match ${filterText(where)}`,
    groupBy && `$group by [${groupBy.map(nameOf).join(', ')}]`,
    order.length > 0 && `$sort ${order.map((key) => `${outputText(key.by)} ${key.descending ? -1 : 1}`).join(', ')}`,
    offset && '$skip ?',
    limit && (per.length > 0 ? `$topN ? by [${per.map(nameOf).join(', ')}]` : '$limit ?'),
    `$project [${output.map(outputText).join(', ')}]`,
  ]
  return `${from.info.name.table}.aggregate(${stages.filter(Boolean).join(' | ')})${lock ? ', locking' : ''}`
}
