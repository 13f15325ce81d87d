/** GraphQL names for tables, columns and foreign keys. */
import pluralize from 'pluralize'
import { logicalNames } from '../../catalog/index.ts'

const isLegal = (name: string): boolean => /^(?!__)[A-Za-z_]\w*$/.test(name) && !logicalNames.includes(name)

/** The nearest legal name, or the fallback if the name has no Latin letter or digit. */
export function legal(name: string, fallback: string): string {
  if (isLegal(name)) return name
  const plain = name.normalize('NFKD').replace(/\p{M}/gu, '').replaceAll('ß', 'ss')
  const words = plain.match(/[A-Za-z0-9]+/g)?.join('_') ?? fallback
  return /^\d/.test(words) ? `_${words}` : words
}

/** Hands out each name once. */
export class NameAllocator {
  readonly #taken: Set<string>

  constructor(taken: Iterable<string> = []) {
    this.#taken = new Set(taken)
  }

  /** The first choice that is free, else the last one with a number. */
  take(choices: readonly string[], suffixes: readonly string[] = []): string {
    const forms = (name: string): string[] => [name, ...suffixes.map((suffix) => name + suffix)]
    const isFree = (name: string): boolean => isLegal(name) && forms(name).every((form) => !this.#taken.has(form))
    let name = choices.find(isFree)
    for (let count = 2; name === undefined; count++) name = [legal(`${choices.at(-1)}_${count}`, '')].find(isFree)
    for (const form of forms(name)) this.#taken.add(form)
    return name
  }
}

/** A name for each item. Those whose own names are legal choose first, so `a b` does not take `a_b` from its owner. */
export function nameAll<T>(items: readonly T[], own: (item: T) => string, wish: (item: T) => string): Map<T, string> {
  const names = new NameAllocator()
  const inTurn = items.toSorted((a, b) => Number(own(a) !== wish(a)) - Number(own(b) !== wish(b)))
  return new Map(inTurn.map((item) => [item, names.take([wish(item)])]))
}

/** `customer` of `customer_id`, `CustomerId` or `id_customer`. */
export function withoutId(name: string): string | undefined {
  return (/^(.*[^_])(?:_id|_ID|_Id|(?<![A-Z])I[dD])$/.exec(name) ?? /^id_([a-z].*)$/i.exec(name))?.[1]
}

export const singular = (name: string): string => pluralize.singular(name) || name
export const plural = (name: string): string => pluralize.plural(name)

/** Equal for `customer_id`, `CustomerId` and `Customer ID`. */
export const spelling = (name: string): string =>
  name
    .normalize('NFKD')
    .toLowerCase()
    .replace(/[^\p{L}\p{N}]/gu, '')
