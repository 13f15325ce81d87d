import { type ConsoleApi, type ConsoleDocument, createCalls, loadDocument } from '../console/index.ts'
import type { Engine } from '../engine/index.ts'
import type { GraphqlService } from '../graphql/index.ts'
import { badInput, quote } from '../runtime/index.ts'
import { isPlainObject, parseJson } from '../values/index.ts'
import type { Body, Reply, Route } from './contract.ts'
import { HttpError, jsonReply } from './replies.ts'

const root = '/console'
let loading: Promise<ConsoleDocument> | undefined

/** The page is served to everybody. All that it shows, it must ask for as the admin, by a POST to `/console/<call>`. */
export function consoleRoute(engine: Engine, service: GraphqlService): Route {
  const calls = createCalls(engine, service)
  return {
    path: `${root}/*`,
    async answer(exchange) {
      if (exchange.path === root) return page()
      await exchange.admin()
      const name = exchange.path.slice(root.length + 1)
      if (!Object.hasOwn(calls, name)) throw new HttpError(404, 'BAD_INPUT', `the console has no call ${quote(name)}`)
      if (exchange.request.method !== 'POST') throw new HttpError(405, 'BAD_INPUT', 'send a POST', { allow: 'POST' })
      const call = calls[name as keyof ConsoleApi] as (argument: object) => Promise<unknown>
      return jsonReply(200, { result: await call(argumentOf(await exchange.body())) })
    },
  }
}

async function page(): Promise<Reply> {
  loading ??= loadDocument()
  const { html, policy } = await loading
  return { status: 200, type: 'text/html; charset=utf-8', headers: { 'content-security-policy': policy }, body: html }
}

function argumentOf(body: Body): object {
  const argument = typeof body === 'string' ? parsed(body) : body.parsed
  if (isPlainObject(argument)) return argument
  throw badInput('body', 'expected a JSON object')
}

function parsed(text: string): unknown {
  try {
    return parseJson(text)
  } catch {
    return undefined
  }
}
