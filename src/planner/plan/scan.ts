/** Helpers for passes that change a scan: from attributes to columns, and whether the source accepts the result. */
import { must } from '../../runtime/index.ts'
import { type Column, isAggregate, type LocalFilter, type Select } from '../../source/index.ts'
import { and, type Condition, type Filter, leavesOf, mapLeaves } from '../../values/index.ts'
import { decideOn, type Planning } from '../planning.ts'
import type { Attr, InTuples, Scan } from './plan.ts'

/** Engines refuse statements with very many tables, and plan them badly well before that. */
export const joinsMax = 12

/** The select with every key filter in place, or with the given ones. */
export function selectOf(scan: Scan, keys: readonly LocalFilter[] = scan.keys.map(({ where }) => where)): Select {
  const output = scan.output.map((attr) => must(scan.columns.get(attr)))
  return { ...scan.select, where: and([scan.select.where, ...keys]), output }
}

export const accepted = (scan: Scan, planning: Planning): Scan | undefined =>
  planning.source(scan.source).compile(selectOf(scan)) && scan

export const isPaged = ({ select }: Scan): boolean => Boolean(select.order || select.limit || select.offset)

/** Whether the scan has no grouping, order or limit yet, so that a filter or a join can be added. */
export const isPlain = (scan: Scan): boolean => !scan.select.groupBy && !isPaged(scan)

export function columnOf(scan: Scan, attr: Attr): Column {
  const column = scan.columns.get(attr)
  return must(column && !isAggregate(column) ? column : undefined, `a column for ${attr.name}`)
}

export function toLocal(scan: Scan, where: Filter<Condition<Attr> | InTuples>): LocalFilter {
  return mapLeaves(
    where,
    (leaf: Condition<Attr> | InTuples): LocalFilter =>
      leaf.kind === 'tuples'
        ? { kind: 'tuples', columns: leaf.refs.map((ref) => columnOf(scan, ref)), operand: leaf.operand }
        : { ...leaf, ref: columnOf(scan, leaf.ref) },
  )
}

/** Whether no list in the filter is longer than the source takes. */
export function listsFit(where: LocalFilter, source: string, planning: Planning): boolean {
  const { listLengthMax } = planning.source(source)
  return leavesOf(where).every(
    (leaf) => leaf.kind !== 'in' || decideOn(planning, leaf.operand, (list) => list.length <= listLengthMax),
  )
}
