/** Rules that the stored rows break. A `transition` speaks of changes, so rows alone cannot break it. */
import type { Catalog, Entity, PredicateLeaf, Rule } from '../../catalog/index.ts'
import { EntenteError } from '../../runtime/index.ts'
import { fieldsIn, rowOf, tupleOf } from '../../storage/index.ts'
import { createTx } from '../../transaction/index.ts'
import { not } from '../../values/index.ts'
import { error } from './finding.ts'
import { type Probe, type RowScanner, type Suspect, suspects, textOf } from './row-scanner.ts'

export function ruleProbes(entity: Entity, catalog: Catalog): Probe[] {
  return entity.rules
    .filter(({ kind }) => kind !== 'transition')
    .map((rule) => ({
      subject: `the rule ${rule.name}`,
      reads: [entity.from],
      run: (look) => breaches(look, catalog, entity, rule),
    }))
}

async function* breaches(look: RowScanner, catalog: Catalog, entity: Entity, rule: Rule): AsyncIterable<Suspect> {
  const problem = error(
    'rule',
    `the rule ${rule.name} is broken${rule.message === undefined ? '' : `: ${rule.message}`}`,
  )
  if (rule.kind === 'check') {
    const fields = [...new Set([...entity.key, ...fieldsIn(rule.predicate)])]
    for await (const rows of look.rows(entity, entity.from, fields, not<PredicateLeaf>(rule.predicate))) {
      for (const row of rows) yield { problem, row: textOf(row, fields) }
    }
  } else if (rule.kind === 'unique') {
    const list = await look.list(
      look.rows(entity, entity.from, rule.fields),
      (row) => tupleOf(row, rule.fields) && { value: textOf(row, rule.fields), note: textOf(row, entity.key) },
    )
    yield* suspects(problem, look.scratch.repeated(list), ({ value, note }) => `${value}: at ${note}`)
  } else if (rule.kind === 'assert') {
    const tx = createTx(catalog, {
      async rows(rows, fields, params) {
        const found = await look.queries.prepareRows(rows, fields).run(params, look.context)
        return found.map((cells) => rowOf(fields, cells))
      },
      apply: () => Promise.reject(new EntenteError('READ_ONLY', 'a rule cannot write')),
    })
    if ((await rule.holds(tx)) !== true) yield { problem, row: '' }
  }
}
