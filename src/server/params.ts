/** A request's parameters, read within the limits and with every digit of their numbers. */
import type { GraphqlRequest } from '../graphql/contract.ts'
import { scanJson } from '../graphql/scan.ts'
import { isAbsent } from '../query/input.ts'
import { badInput, messageOf } from '../runtime/errors.ts'
import type { Limits } from '../runtime/limits.ts'
import { isPlainObject, parseJson } from '../values/json.ts'
import type { Exchange } from './contract.ts'
import { HttpError } from './replies.ts'

const jsonBody = /^application\/(?:graphql\+)?json\s*(?:[;,]|$)/i
const graphqlBody = /^application\/graphql\s*(?:[;,]|$)/i

export async function readParams(
  exchange: Exchange,
  limits: Limits,
): Promise<{ params: unknown; exactNumbers: boolean }> {
  const { method, url = '', headers } = exchange.request
  if (method !== 'POST') return { params: fromQueryString(url, limits), exactNumbers: true }
  const type = headers['content-type'] ?? ''
  const isJson = jsonBody.test(type)
  // The types of forms are refused, since a browser sends those to another origin without asking it first.
  if (!isJson && !graphqlBody.test(type)) throw new HttpError(415, 'BAD_INPUT', 'Content-Type must be application/json')
  const body = await exchange.body()
  if (typeof body !== 'string') return { params: body.parsed, exactNumbers: false }
  return { params: isJson ? readJson(body, 'the body', limits) : { query: body }, exactNumbers: true }
}

function fromQueryString(url: string, limits: Limits): object {
  const search = new URLSearchParams(url.includes('?') ? url.slice(url.indexOf('?')) : '')
  const text = (name: string): string | undefined => search.get(name) || undefined
  const json = (name: string): unknown => readJson(text(name) ?? 'null', name, limits)
  return {
    query: text('query'),
    operationName: text('operationName'),
    variables: json('variables'),
    extensions: json('extensions'),
  }
}

function readJson(text: string, what: string, limits: Limits): unknown {
  scanJson(text, limits)
  try {
    return parseJson(text)
  } catch (error) {
    throw badInput(what, `is not JSON: ${messageOf(error)}`)
  }
}

/** Whether the parameters are beyond doubt just what the protocol asks for. */
export function isPlainRequest(params: unknown): params is GraphqlRequest {
  if (!isPlainObject(params) || typeof params.query !== 'string') return false
  for (const name in params) {
    const value = params[name]
    if (name === 'query' || isAbsent(value)) continue
    const isMap = (name === 'variables' || name === 'extensions') && isPlainObject(value)
    if (!isMap && !(name === 'operationName' && typeof value === 'string')) return false
  }
  return true
}
