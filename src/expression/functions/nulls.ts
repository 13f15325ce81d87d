/** Functions that turn values into null, replace null, or test for it. */
import {
  always,
  among,
  and,
  BadValue,
  conditionTest,
  derive,
  type GoodValue,
  isGood,
  never,
  not,
  or,
  readStored,
  type TypeName,
  type Value,
} from '../../values/index.ts'
import { defineFunction, type Implementation, signature, type TypedSql } from '../function.ts'
import { atLeast, exactly, isNull, untranslated } from '../translation.ts'

interface NullMarkers {
  readonly type: TypeName
  /** A marker need not be a value of the type, as `''` among integers. It then arrives as a bad value with that text. */
  readonly markers: readonly GoodValue[]
  /** If not, the inverse of null is the first marker. */
  readonly takesNull: boolean
}

/** Null where the argument is one of the markers. */
export const nullIf = defineFunction<NullMarkers>({
  name: 'null_if',
  resultType: (args, { type }) => signature(type, type)(args),
  implement: implementNullIf,
  trino(syntax, { markers }, { sql, type, uncast }) {
    const unmarked = (value: TypedSql): string =>
      [...new Set(markers.map(String))]
        .map((marker) => readStored(value.type, marker))
        .filter(isGood)
        .reduce<string>((inner, marker) => `nullif(${inner}, ${syntax.literal(value.type, marker)})`, value.sql)
    // A text column loses its markers before it is cast, since the cast would fail on one of another type.
    const typed = uncast?.type === 'string' ? syntax.cast({ ...uncast, sql: unmarked(uncast) }, type) : sql
    return unmarked({ sql: typed, type })
  },
})

function implementNullIf({ type, markers, takesNull }: NullMarkers): Implementation {
  const texts = new Set(markers.map(String))
  const cells = markers.map((marker) => readStored(type, marker))
  const good = cells.filter(isGood)
  const isMarker = new Set<Value>(good)
  const blank = takesNull ? null : (good[0] ?? null)
  return {
    evaluate: (cell) => ((cell instanceof BadValue ? texts.has(cell.stored) : isMarker.has(cell)) ? null : cell),
    invert: (value) => [value ?? blank],
    translate(condition, ref) {
      if (condition.kind === 'null') {
        if (condition.negated) return atLeast(isNull(ref, true))
        return good.length < cells.length ? untranslated : exactly(or([isNull(ref), among(ref, good)]))
      }
      if (condition.kind === 'in' && condition.negated) {
        const operand = derive(condition.operand, (values) => (values.length === 0 ? values : [...values, ...good]))
        return exactly({ ...condition, ref, operand })
      }
      return exactly(and([{ ...condition, ref }, good.length === 0 ? always : not(among(ref, good))]))
    },
  }
}

/** The argument, or `fallback` in place of null. */
export const orDefault = defineFunction<{ readonly fallback: GoodValue }>({
  name: 'or_default',
  resultType: ([type]) => type,
  implement: ({ fallback }) => ({
    evaluate: (cell) => cell ?? fallback,
    invert: (value) => [value],
    translate(condition, ref) {
      if (condition.kind === 'null') return exactly(condition.negated ? always : never)
      const plain = { ...condition, ref }
      if (condition.operand.kind !== 'literal') return atLeast(or([plain, isNull(ref)]))
      return exactly(conditionTest(condition, [])(fallback) ? or([plain, isNull(ref)]) : plain)
    },
  }),
  trino: ({ literal }, { fallback }, { sql, type }) => `coalesce(${sql}, ${literal(type, fallback)})`,
})

/** The first argument that is not null. */
export const coalesce = defineFunction<{ readonly type: TypeName }>({
  name: 'coalesce',
  resultType: (args, { type }) => signature(type, type)(args),
  implement: () => ({ evaluate: (...cells) => cells.find((cell) => cell !== null) ?? null }),
  trino: ({ literal }, { type }, ...args) =>
    args.length > 1 ? `coalesce(${args.map(({ sql }) => sql).join(', ')})` : (args[0]?.sql ?? literal(type, null)),
})

export const testNull = defineFunction({
  name: 'is_null',
  resultType: () => 'boolean',
  implement: () => ({ evaluate: (cell) => cell === null }),
  trino: (_, __, { sql }) => `(${sql} is null)`,
})
