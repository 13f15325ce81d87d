import { Slot, Word } from './requests.ts'

/** The request as `{ text, variables }`. Results and measures are named by their positions: `r0`, `m0`. */
export function asGraphql({ operation, selections }, withVariables) {
  const declarations = []
  const variables = {}

  function input(node) {
    if (node instanceof Word) return node.text
    // An object with a key such as "$gt" has no literal.
    if (node instanceof Slot && (withVariables || node.type === 'jsonb')) {
      const name = `v${declarations.length}`
      declarations.push(`$${name}: ${node.type}${node.value === null ? '' : '!'}`)
      variables[name] = node.value
      return `$${name}`
    }
    if (node instanceof Slot) return JSON.stringify(node.value)
    if (Array.isArray(node)) return `[${node.map(input).join(', ')}]`
    return typeof node === 'object' ? `{${pairs(node)}}` : JSON.stringify(node)
  }
  const pairs = (object) =>
    Object.entries(object)
      .map(([name, member]) => `${name}: ${input(member)}`)
      .join(', ')
  const members = ({ fields, children }) =>
    `{ ${[...fields.map(({ name }) => name), ...children.map(selection)].join(' ')} }`

  function selection(node, index) {
    const args = pairs(node.args)
    return `r${index}: ${node.name}${args && `(${args})`} ${body(node)}`
  }

  function body(node) {
    if (node.fields) return members(node)
    if (!node.measures) return `{ affected_rows ${node.returning ? `returning ${members(node.returning)} ` : ''}}`
    const keys =
      node.keys?.map((path, index) => `k${index}: key { ${path.join(' { ')}${' }'.repeat(path.length)} `) ?? []
    return `{ ${keys.join('')}aggregate { ${node.measures.map(measure).join(' ')} } ${node.nodes ? `nodes ${members(node.nodes)} ` : ''}}`
  }

  const text = selections.map(selection).join(' ')
  return { text: `${operation}${declarations.length > 0 ? `(${declarations.join(', ')})` : ''} { ${text} }`, variables }
}

function measure({ fn, field, columns, distinct }, index) {
  if (field) return `m${index}: ${fn} { ${field.name} }`
  return `m${index}: count${columns ? `(columns: [${columns.map(({ name }) => name)}], distinct: ${distinct})` : ''}`
}
