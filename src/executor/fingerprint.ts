/** A text that is equal for queries that are equal, so that a query which is built anew each time finds its plans. */
import type { Catalog } from '../catalog/model.ts'

/** A longer query is mostly constants, and is unlikely to come again. */
const lengthMax = 20_000

export type QueryFingerprint = (value: object) => string | undefined

/** The catalog's objects go by a number. Whatever holds a function has no fingerprint. */
export function fingerprinter({ entities }: Catalog): QueryFingerprint {
  const members = [...entities.values()].flatMap((entity) => [
    entity,
    ...entity.fields.values(),
    ...entity.relations.values(),
  ])
  const numbers = new Map<object, string>(members.map((member, index) => [member, `#${index}`]))

  function spell(value: unknown): string | undefined {
    if (typeof value === 'string') return JSON.stringify(value)
    if (typeof value === 'function' || value instanceof Map) return undefined
    if (typeof value !== 'object' || value === null) return String(value)
    const number = numbers.get(value)
    if (number) return number
    let text = '{'
    for (const name of Object.keys(value)) {
      const member = spell((value as Record<string, unknown>)[name])
      if (member === undefined || text.length > lengthMax) return undefined
      text += `${name}:${member},`
    }
    return `${text}}`
  }

  return spell
}
