/**
 * Compares the federation file with the rows.
 *
 * It takes neither the decision log nor a lock, so it runs beside a server, and may see half of a transaction: a row
 * that is being moved is in two fragments for a moment. So a probe that finds something is run again, and only what
 * both runs saw, with the same values, is reported.
 */
import { type Catalog, type Entity, type Part, type Placement, partsOf } from '../../catalog/index.ts'
import { createQueries } from '../../executor/index.ts'
import { messageOf, silentLogger, sum } from '../../runtime/index.ts'
import type { Sources } from '../../source/index.ts'
import { type CheckProblem, error, type Finding } from './finding.ts'
import { entitiesOf, formsIn } from './forms.ts'
import { fragmentProbes } from './fragments.ts'
import { linkProbes } from './links.ts'
import { copyProbes } from './replicas.ts'
import { type Probe, RowScanner, type Suspect } from './row-scanner.ts'
import { ruleProbes } from './rules.ts'
import { Scratch, type ScratchItem, type ScratchList } from './scratch.ts'
import { valueProbes } from './values.ts'

export interface CheckProgress {
  /** From 0 to 1, by the sources' estimates of their tables. */
  readonly done: number
  readonly rows: number
  readonly entity: string
}

export interface DataOptions {
  /** How many rows to name for each finding. */
  readonly examples: number
  /** The entities that cannot be read, and are passed over. */
  readonly broken?: ReadonlySet<string> | undefined
  readonly onProgress?: ((progress: CheckProgress) => void) | undefined
}

const probesOf = [valueProbes, fragmentProbes, copyProbes, linkProbes, ruleProbes]
const batchLength = 1000
const exampleLengthMax = 300

export async function checkData(catalog: Catalog, sources: Sources, options: DataOptions): Promise<Finding[]> {
  const all = entitiesOf(catalog)
  const entities = all.filter(({ name }) => !options.broken?.has(name))
  const sizes = await sizesOf(entities, sources)
  const steps = entities.flatMap((entity) =>
    probesOf
      .flatMap((probes) => probes(entity, catalog))
      .map((probe) => ({
        entity,
        probe,
        weight: sum(probe.reads.flatMap(partsOf).map((part) => sizes.get(part) ?? 0)) + 1,
      })),
  )
  const total = sum(steps.map(({ weight }) => weight))
  const spares = sparesOf(all)
  const queries = createQueries({ catalog, sources, logger: silentLogger })
  const findings: Finding[] = []
  let [passed, rows] = [0, 0]
  for (const { entity, probe, weight } of steps) {
    const start = rows
    const onRows = (count: number): void => {
      rows += count
      options.onProgress?.({ done: (passed + Math.min(rows - start, weight)) / total, rows, entity: entity.name })
    }
    const found = await confirm(probe, () => new RowScanner(queries, sources, spares, onRows), options.examples)
    findings.push(...found.map((finding) => ({ ...finding, entity: entity.name })))
    passed += weight
  }
  queries.close()
  return findings
}

const sparesOf = (entities: readonly Entity[]): Set<Placement> =>
  new Set(
    entities
      .flatMap(({ from }) => formsIn(from))
      .flatMap(({ form }) => (form.kind === 'replicas' ? form.members.slice(1) : [])),
  )

async function sizesOf(entities: readonly Entity[], sources: Sources): Promise<Map<Part, number>> {
  const sizes = new Map<Part, number>()
  for (const part of entities.flatMap(({ from }) => partsOf(from))) {
    const statistics = await sources
      .table(part.source, part.table)
      .then((info) => sources.get(part.source).statistics(info))
      .catch(() => undefined)
    sizes.set(part, statistics?.rows ?? 0)
  }
  return sizes
}

/** A probe that fails is a finding too, so that silence always means sound rows. */
async function confirm(probe: Probe, newLook: () => RowScanner, examplesMax: number): Promise<Finding[]> {
  const scratch = new Scratch()
  const run = (): Promise<ScratchList> => {
    const look = newLook()
    return scratch.save(batches(probe.run(look))).finally(() => look.scratch.close())
  }
  try {
    const first = await run()
    if (scratch.isEmpty(first)) return []
    return [...scratch.common(first, await run(), examplesMax)].map(({ value, count, notes }) => {
      const problem = JSON.parse(value) as CheckProblem
      return notes[0] === '' ? problem : { ...problem, rows: count, examples: notes.map(shortened) }
    })
  } catch (cause) {
    return [error('unchecked', `could not check ${probe.subject}: ${messageOf(cause)}`)]
  } finally {
    scratch.close()
  }
}

const shortened = (text: string): string =>
  text.length > exampleLengthMax ? `${text.slice(0, exampleLengthMax)}…` : text

async function* batches(suspects: AsyncIterable<Suspect>): AsyncIterable<ScratchItem[]> {
  const items: ScratchItem[] = []
  for await (const { problem, row } of suspects) {
    if (items.push({ value: JSON.stringify(problem), note: row }) === batchLength) yield items.splice(0)
  }
  yield items
}
