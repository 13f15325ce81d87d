/** From a request's text to its checked operations, at a cost that grows no faster than the text. */
import {
  type ArgumentNode,
  type DocumentNode,
  type FieldNode,
  GraphQLError,
  type GraphQLSchema,
  Kind,
  KnownTypeNamesRule,
  NoFragmentCyclesRule,
  type ObjectFieldNode,
  type OperationDefinitionNode,
  OverlappingFieldsCanBeMergedRule,
  parse,
  type SelectionNode,
  specifiedRules,
  type ValidationRule,
  type ValueNode,
  validate,
} from 'graphql'
import { operators } from '../catalog/index.ts'
import { tooManyConditions } from '../query/index.ts'
import { EntenteError, type Limits, limitExceeded, perObject, sum, unknownName } from '../runtime/index.ts'
import { InvalidRequest } from './errors.ts'
import { collectFields, type FragmentDefinitions, type MergedFields, type SelectionOwner } from './operation.ts'
import { scanGraphql } from './scan.ts'

export interface CheckedDocument {
  readonly operations: readonly OperationDefinitionNode[]
  readonly fragments: FragmentDefinitions
}

/** The library's rule lists every type of the schema for each request; this one does so only to report a wrong name. */
const knownTypes: ValidationRule = (context) => ({
  NamedType(node) {
    const schema = context.getSchema()
    if (schema.getType(node.name.value)) return
    const message = unknownName('type', node.name.value, Object.keys(schema.getTypeMap()))
    context.reportError(new GraphQLError(message, { nodes: node }))
  },
})

/** The library compares fields pair by pair; `checkSelections` does that rule's job in one pass. */
const rules = specifiedRules
  .filter((rule) => rule !== OverlappingFieldsCanBeMergedRule)
  .map((rule) => (rule === KnownTypeNamesRule ? knownTypes : rule))

/** Finding a node's line costs a pass over the text, and one error may name every node. */
const locatedLengthMax = 20_000
const errorsMax = 20
/** Each field under `__schema` may be answered once for every type. The usual introspection query has about 250. */
const introspectionFieldsMax = 1_000

export function readDocument(text: string, schema: GraphQLSchema, limits: Limits): CheckedDocument {
  scanGraphql(text, limits)
  try {
    return check(parse(text, { noLocation: text.length > locatedLengthMax }), schema, limits)
  } catch (error) {
    // A chain of fragments can overflow the stack with no nesting in its text.
    throw error instanceof RangeError ? limitExceeded(limits, 'depth', 'fragments are nested too deeply') : error
  }
}

function check(ast: DocumentNode, schema: GraphQLSchema, limits: Limits): CheckedDocument {
  const { definitions } = ast
  const operations = definitions.filter((node) => node.kind === Kind.OPERATION_DEFINITION)
  const fragments = new Map(
    definitions.filter((node) => node.kind === Kind.FRAGMENT_DEFINITION).map((node) => [node.name.value, node]),
  )
  if (definitions.length > limits.fields) throw limitExceeded(limits, 'fields', 'the request has too many definitions')
  const demand = (wanted: typeof rules): void => {
    const problems = validate(schema, ast, wanted, { maxErrors: errorsMax })
    if (problems.length > 0) throw new InvalidRequest(problems)
  }
  if (fragments.size > 0) demand([NoFragmentCyclesRule])
  checkSelections({ operations, fragments }, limits)
  demand(rules)
  return { operations, fragments }
}

/** Checks the operations, with their fragments spread, against the limits, and that fields with one response key agree. */
function checkSelections({ operations, fragments }: CheckedDocument, limits: Limits): void {
  let selections = 0
  let aliases = 0
  let introspectionFields = 0
  let values = 0
  const count = (selection: SelectionNode): boolean => {
    if (++selections > limits.fields) throw limitExceeded(limits, 'fields', 'the request selects too many fields')
    if (selection.kind === Kind.FIELD && selection.alias && ++aliases > limits.aliases) {
      throw limitExceeded(limits, 'aliases', 'the request has too many aliases')
    }
    values += countValues(selection)
    if (values > limits.tokens) throw limitExceeded(limits, 'tokens', 'the query is too long with its fragments spread')
    if (selection.kind === Kind.FIELD && longestFilter(selection) > limits.conditions) throw tooManyConditions(limits)
    return true
  }
  const checkAgreement = (key: string, [first, ...others]: MergedFields): void => {
    const other = others.find((field) => spell(field) !== spell(first))
    if (!other) return
    const message = `Fields "${key}" conflict because they differ in name or arguments. Use different aliases.`
    throw new GraphQLError(message, { nodes: [first, other] })
  }
  const walk = (parents: readonly SelectionOwner[], depth: number, introspecting: boolean): void => {
    for (const [key, same] of collectFields(parents, fragments, count)) {
      if (depth > limits.depth) throw limitExceeded(limits, 'depth', 'the selection is nested too deeply')
      if (introspecting && ++introspectionFields > introspectionFieldsMax) {
        throw new EntenteError('LIMIT_EXCEEDED', `introspection may select ${introspectionFieldsMax} fields at most`)
      }
      checkAgreement(key, same)
      walk(same, depth + 1, introspecting || same[0].name.value.startsWith('__'))
    }
  }
  for (const operation of operations) walk([operation], 1, false)
}

const spell = perObject((field: FieldNode) => `${field.name.value}(${spellMembers(field.arguments ?? [])})`)

const countValues = perObject((selection: SelectionNode): number => {
  const count = (node: ValueNode): number => {
    if (node.kind === Kind.LIST) return sum(node.values.map(count)) + 1
    return node.kind === Kind.OBJECT ? countMembers(node.fields) + 1 : 1
  }
  const countMembers = (members: readonly (ArgumentNode | ObjectFieldNode)[] = []): number =>
    sum(members.map(({ value }) => count(value)))
  const own = selection.kind === Kind.FIELD ? countMembers(selection.arguments) : 0
  return own + sum((selection.directives ?? []).map((directive) => countMembers(directive.arguments)))
})

/** The most comparisons in one filter. Reading the filter counts them too, but only after the far costlier validation. */
const longestFilter = perObject((field: FieldNode): number => {
  const count = (node: ValueNode): number => {
    if (node.kind === Kind.LIST) return sum(node.values.map(count))
    if (node.kind !== Kind.OBJECT) return 0
    return sum(node.fields.map(({ name, value }) => (operators.has(name.value) ? 1 : count(value))))
  }
  const filters = field.arguments?.filter(({ name }) => name.value === 'where' || name.value === 'having') ?? []
  return filters.reduce((most, { value }) => Math.max(most, count(value)), 0)
})

function spellMembers(members: readonly (ArgumentNode | ObjectFieldNode)[]): string {
  return members
    .map(({ name, value }) => `${name.value}:${spellValue(value)}`)
    .sort()
    .join()
}

function spellValue(node: ValueNode): string {
  if (node.kind === Kind.OBJECT) return `{${spellMembers(node.fields)}}`
  if (node.kind === Kind.LIST) return `[${node.values.map(spellValue).join()}]`
  if (node.kind === Kind.VARIABLE) return `$${node.name.value}`
  if (node.kind === Kind.STRING) return JSON.stringify(node.value)
  return node.kind === Kind.NULL ? 'null' : String(node.value)
}
