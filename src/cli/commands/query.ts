import { text as readAll } from 'node:stream/consumers'
import { type Command, InvalidArgumentError } from 'commander'
import { loadCatalog } from '../../catalog/index.ts'
import { renderPlan } from '../../executor/index.ts'
import type { GraphqlRequest, GraphqlResponse } from '../../graphql/index.ts'
import { isPlainObject, parseJson } from '../../values/index.ts'
import { withAdminApi } from '../admin.ts'
import { type ResultOptions, reporting } from '../options.ts'
import { print, printable, renderData } from '../print.ts'
import { awaiting } from '../progress.ts'

interface RequestOptions extends ResultOptions {
  readonly variables?: Record<string, unknown>
  readonly operation?: string
}

function takingRequest(program: Command, name: string, description: string, example: string): Command {
  return reporting(program, name, description, example)
    .argument('<text>', 'the GraphQL text, or - to read it from standard input')
    .option('--variables <json>', 'the variables, as a JSON object', parseVariables)
    .option('--operation <name>', 'which operation to run, if the text has several')
}

function parseVariables(text: string): Record<string, unknown> {
  try {
    const variables = parseJson(text)
    if (isPlainObject(variables)) return variables
  } catch {}
  throw new InvalidArgumentError('Give a JSON object, as in {"id": 10}.')
}

async function requestOf(text: string, { variables, operation }: RequestOptions): Promise<GraphqlRequest> {
  const query = text === '-' ? await readAll(process.stdin) : text
  return { query, variables: variables ?? null, operationName: operation ?? null }
}

export function addQuery(program: Command): void {
  takingRequest(program, 'query', 'run one query or mutation', "entente query '{ customer(limit: 5) { id name } }'")
    .option('--idempotency-key <key>', 'make a mutation take effect once, however often it is run')
    .action(async (text: string, options: RequestOptions & { readonly idempotencyKey?: string }) => {
      const request = await requestOf(text, options)
      const answer = await awaiting(await loadCatalog(options.config), request, (admin, trackingId) =>
        admin.execute({ ...request, trackingId, idempotencyKey: options.idempotencyKey }),
      )
      const { data, errors = [] } = parseJson(answer) as GraphqlResponse
      if (errors.length > 0) process.exitCode = 1
      if (options.json) return print(answer)
      if (data) print(renderData(data))
      for (const { extensions, message } of errors) process.stderr.write(`${extensions.code}: ${printable(message)}\n`)
    })
}

export function addExplain(program: Command): void {
  takingRequest(
    program,
    'explain',
    "print a query's plan",
    "entente explain --analyze '{ customer { name invoices { total } } }'",
  )
    .option('--analyze', 'run the query too, and show rows and times')
    .action(async (text: string, options: RequestOptions & { readonly analyze?: boolean }) => {
      const request = await requestOf(text, options)
      const plan = await awaiting(await loadCatalog(options.config), request, (admin, trackingId) =>
        admin.plan({ ...request, trackingId, analyze: options.analyze }),
      )
      print(options.json ? JSON.stringify(plan) : renderPlan(plan))
    })
}

export function addSchema(program: Command): void {
  reporting(program, 'schema', 'print the GraphQL schema', 'entente schema > schema.graphql')
    .option('--role <name>', "a role's schema in place of the admin's")
    .action(async (options: ResultOptions & { readonly role?: string }) => {
      const sdl = await withAdminApi(await loadCatalog(options.config), (admin) => admin.sdl({ role: options.role }))
      print(options.json ? JSON.stringify({ sdl }) : sdl)
    })
}
