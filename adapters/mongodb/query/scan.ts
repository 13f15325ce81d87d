/** Builds the first stages of a pipeline, which find and unwind the documents for a filter. */
import type { Document } from 'mongodb'
import type { Column, LocalFilter, TableRef } from '../../../src/source/index.ts'
import { and, conjunctsOf, isJunction, type Params } from '../../../src/values/index.ts'
import { collectionOf, inElement, isPlainPath, leadsIndex, reference } from '../introspection/collection.ts'
import { isEverything, narrow } from './filter.ts'
import { columnsOf } from './layout.ts'

export interface Pipeline {
  readonly collection: string
  readonly stages: readonly Document[]
  /** It runs under the collection's own collation, not by code point. */
  readonly collated: boolean
  /** Its output is read as JSON, so it may hold embedded documents of any kind. */
  readonly json?: boolean
}

/** Runs a pipeline, and gives its documents in batches. */
export type PipelineRunner = (pipeline: Pipeline) => AsyncIterable<Document[]>

/**
 * The start of a pipeline. It yields every row that satisfies a filter, and perhaps others for which `recheckIf` holds.
 */
export interface PipelineScan extends Pipeline {
  readonly recheckIf: readonly unknown[]
  /** With joins, the expression that tells whether the row may have the wrong partners. */
  readonly unsure?: string
  pathOf(column: Column): string
}

export const matchStages = (match: Document): Document[] => (isEverything(match) ? [] : [{ $match: match }])

export const extend = (scan: Pipeline, ...stages: Document[]): Pipeline => ({
  ...scan,
  stages: [...scan.stages, ...stages],
})

export const valuesOf = (scan: PipelineScan, columns: readonly Column[]): unknown[] =>
  columns.map((column) => reference(scan.pathOf(column)))

/** Gives `{ r }` for each row, with the columns' values as an array. */
export const showing = (scan: PipelineScan, columns: readonly Column[]): Pipeline =>
  extend(scan, { $project: { _id: 0, r: valuesOf(scan, columns), ...(scan.unsure && { u: scan.unsure }) } })

export const isLookup = (filter: LocalFilter): boolean =>
  filter.kind === 'tuples' ||
  (filter.kind === 'in' && !filter.negated) ||
  (filter.kind === 'compare' && filter.op === 'eq')

/** The columns in which the filter looks up values that an index can find. */
export const lookedUp = (where: LocalFilter): Column[] =>
  conjunctsOf(where).filter(isLookup).flatMap(columnsOf).filter(leadsIndex)

/** An index on text serves only under the collection's collation, and a view allows no other. */
function keepsCollation(table: TableRef, where: LocalFilter): boolean {
  const { collated, view } = collectionOf(table)
  return collated && (view || lookedUp(where).some(({ type }) => type === 'string' || type === 'uuid'))
}

/** Whether the filter, applied to a whole array, holds whenever it holds for one element. */
function holdsForArray(filter: LocalFilter): boolean {
  if (!columnsOf(filter).some(inElement)) return true
  if (isJunction(filter)) return filter.filters.every(holdsForArray)
  if (columnsOf(filter).some(({ type }) => type === 'numeric')) return false
  return (filter.kind === 'in' && !filter.negated) || (filter.kind === 'compare' && filter.op !== 'neq')
}

/** The documents that hold a row which may satisfy the filter. */
export function scanDocuments(table: TableRef, where: LocalFilter, params: Params): PipelineScan {
  const scope = { params, collated: keepsCollation(table, where), pathOf: (column: Column) => column.name }
  const { match, recheckIf } = narrow(and(conjunctsOf(where).filter(holdsForArray)), scope)
  const { collated, pathOf } = scope
  return {
    collection: table.info.name.table,
    stages: matchStages(match),
    collated,
    pathOf,
    recheckIf: collated ? [true] : recheckIf,
  }
}

export function scanRows(table: TableRef, where: LocalFilter, params: Params): PipelineScan {
  const documents = scanDocuments(table, where, params)
  if (table.unnest === undefined) return documents
  const ofElements = conjunctsOf(where).filter((filter) => columnsOf(filter).some(inElement))
  const { match, recheckIf } = narrow(and(ofElements), { ...documents, params })
  const stages = [...documents.stages, { $unwind: `$${table.unnest}` }, ...matchStages(match)]
  return { ...documents, stages, recheckIf: [...documents.recheckIf, ...recheckIf] }
}

export const canUnwind = ({ unnest }: TableRef): boolean => unnest === undefined || isPlainPath(unnest)
