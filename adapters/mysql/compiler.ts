/**
 * The dialect and printer of MySQL 8 and MariaDB. Statements must be prepared, or floats lose digits. A session must
 * use utf8mb4, UTC and `sessionSettings`, and its driver must leave long numbers, times and JSON as text.
 */
import { EntenteError, must } from '../../src/runtime/index.ts'
import { isNumeric, isTemporal, toBuffer } from '../../src/values/index.ts'
import { cannotAdd, cannotHold, fitAmount, fitted } from '../sql/codecs/capacity.ts'
import type { ColumnUse } from '../sql/codecs/codec.ts'
import { addableSpelling } from '../sql/codecs/texts.ts'
import { sqlTime } from '../sql/codecs/times.ts'
import { compilerOf } from '../sql/compiler/compiler.ts'
import { likeOf } from '../sql/compiler/conditions.ts'
import type { Parameter, SqlCompiler, SqlTable } from '../sql/compiler/contract.ts'
import type { Dialect } from '../sql/compiler/dialect.ts'
import type { InListNode, LockClause, MatchNode, SortNode, SqlNode } from '../sql/compiler/sql-node.ts'
import { fragment, parameter, singleUseIf } from '../sql/compiler/sql-node.ts'
import { SqlPrinter } from '../sql/compiler/sql-printer.ts'
import { unaddable } from '../sql/compiler/writes.ts'
import { backquoted } from './catalog.ts'
import { codecOf, matching } from './codecs.ts'
import { describe, tables } from './describe.ts'
import { fingerprints } from './fingerprints.ts'
import { exactJson } from './json.ts'
import { statistics } from './statistics.ts'
import type { MysqlColumn, MysqlTable } from './types.ts'

/** Lists and case replacements are padded to one of a few lengths, so that few distinct statements are prepared. */
const listLengths = [8, 32, 128, 512]
const foldCounts = [0, 4, 12, 32]
const listParametersMax = 16_384
/** Each replacement is a nested call, and the server's stack is small. */
const foldsMax = 128
const decimalScaleMax = 30

class MysqlPrinter extends SqlPrinter {
  protected readonly parametersMax = 65_535
  protected override readonly unlimited = String(Number.MAX_SAFE_INTEGER)
  protected override readonly defaultRow = '() values ()'

  /** MySQL has no arrays. A list is padded by repeating its last row; one that is too long is written as literals. */
  protected override inList(node: InListNode, parameterCount: number): SqlNode {
    const { comparands, rows } = node
    const length = listLengths.find((candidate) => candidate >= rows.length)
    if (length !== undefined && parameterCount + length * comparands.length <= listParametersMax) {
      const padding = Array<readonly Parameter[]>(length - rows.length).fill(must(rows.at(-1)))
      return super.inList({ ...node, rows: rows.concat(padding) }, parameterCount)
    }
    const literals = rows.map((row) =>
      tuple(
        comparands.map(({ parameterCast: { before, after } }, index) => before + literal(must(row[index])) + after),
      ),
    )
    return { kind: 'single-use', node: `${tuple(comparands.map(({ sql }) => sql))} in (${literals.join(', ')})` }
  }

  protected match({ text, syntax, pattern }: MatchNode): SqlNode {
    const like = likeOf(pattern, syntax === 'ilike')
    const folds = [...like.folds]
    if (folds.length > foldsMax) {
      const message = `on MySQL, an _ilike pattern may have ${foldsMax} different letters at most`
      throw new EntenteError('LIMIT_EXCEEDED', message)
    }
    const count = foldCounts.find((candidate) => candidate >= folds.length) ?? folds.length
    let folded: SqlNode = text
    for (let index = 0; index < count; index++) {
      const [from, to] = folds[index] ?? ['', '']
      folded = fragment`replace(${folded}, ${parameter(from)}, ${parameter(to)})`
    }
    return singleUseIf(!foldCounts.includes(count), fragment`${folded} like ${parameter(like.pattern)}`)
  }

  /** There is no `nulls first`: nulls sort lowest, unless `isnull` is sorted by first. */
  protected override sort({ expression, direction: { descending, nullsFirst }, nullable }: SortNode): SqlNode {
    const direction = descending ? ' desc' : ''
    const nulls = nullable && nullsFirst === descending ? `isnull(${expression})${direction}, ` : ''
    return `${nulls}${expression}${direction}`
  }

  /** MariaDB has no `for share`. */
  protected override lock(clause: LockClause): SqlNode {
    const standard = super.lock(clause)
    const isMariadb = clause.tables.some(({ table }) => (table as MysqlTable).mariadb)
    return standard && isMariadb && clause.mode === 'share'
      ? ` lock in share mode${clause.wait ? '' : ' nowait'}`
      : standard
  }

  protected override skipDuplicates(key: string): SqlNode {
    return ` on duplicate key update ${key} = ${key}`
  }
}

const tuple = (items: readonly string[]): string => (items.length === 1 ? must(items[0]) : `(${items.join(', ')})`)

/** Any text but the plainest is written in hexadecimal, which means the same in every SQL mode. */
function literal(value: NonNullable<Parameter>): string {
  if (typeof value === 'bigint' || Number.isSafeInteger(value)) return String(value)
  if (typeof value === 'number') return value.toExponential()
  if (typeof value !== 'string') return `x'${value.toString('hex')}'`
  return /^[\w .:-]*$/.test(value) ? `'${value}'` : `_utf8mb4 x'${Buffer.from(value).toString('hex')}'`
}

const dialect: Dialect<MysqlColumn> = {
  printer: new MysqlPrinter(),
  listLengthMax: 4096,
  patterns: ['like', 'ilike'],

  tables,
  describe,
  fingerprints,
  statistics: (run, table) => statistics(dialect, run, table as SqlTable),
  quote: backquoted,
  count: (digits) => digits,
  codec: codecOf,
  asText: (sql) => `cast(${sql} as binary)`,

  encode({ column, type, label }, value) {
    const { held } = column.capacity
    const stored = fitted(column.capacity, type, value, label)
    if (column.base === 'bit') return Buffer.from(BigInt(stored).toString(16).padStart(16, '0'), 'hex')
    if (column.base === 'json') {
      return exactJson(String(stored), (number) => {
        throw cannotHold(label, value, `MySQL would round the number ${number}; write it as a string`)
      })
    }
    if (held === 'bytes') return toBuffer(String(stored))
    if (isTemporal(held)) return sqlTime(stored)
    // The shortest decimal for the greatest single-precision number is slightly above it, and would be refused.
    if (column.capacity.single) return Math.fround(Number(stored))
    return typeof stored === 'number' ? stored : String(stored)
  },

  add(use, amount) {
    const { sql, column, type, label } = use
    const { capacity, base } = column
    if (capacity.held === 'float' && type === 'float') {
      return fragment`${sql} + ${parameter(Number(fitAmount(capacity, amount, label)))}`
    }
    const text = /char|text/.test(base)
    if (!text && (!isNumeric(capacity.held) || capacity.single)) throw cannotAdd(label, column.nativeType, type)
    const scale = capacity.scale ?? decimalScaleMax
    const decimal = (operand: SqlNode): SqlNode => fragment`cast(${operand} as decimal(65, ${String(scale)}))`
    const addend = decimal(parameter(fitAmount({ ...capacity, scale }, amount, label)))
    const sum = fragment`${decimal(sql)} + ${addend}`
    if (capacity.held === 'float')
      return fragment`if(${decimal(fragment`${sum} + 0e0`)} = ${sum}, ${sum}, ${refusal(use)})`
    if (!text) return fragment`${sql} + ${addend}`
    const trimmed = fragment`trim(trailing '.' from trim(trailing '0' from ${sum}))`
    return fragment`if(${matching(sql, addableSpelling(type))}, ${trimmed}, ${refusal(use)})`
  },
  refusal,
}

/** In strict mode the cast fails, unless the column is null. */
function refusal({ sql, type }: ColumnUse): string {
  return `cast(concat(left(${sql}, 0), '${unaddable(type)}') as decimal)`
}

export const mysqlCompiler: SqlCompiler = compilerOf(dialect)
