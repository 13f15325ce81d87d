/** The two routes to the admin API. A call is a POST of its argument to `<route>/<name>`. */
import { type AdminApi, adminApiOf, ownerPath, ownerSecretHeader } from '../admin/index.ts'
import { type ConsoleDocument, loadDocument } from '../console/index.ts'
import type { Engine } from '../engine/index.ts'
import type { GraphqlService } from '../graphql/index.ts'
import { badInput, callByName, codeOf, EntenteError, messageOf, quote } from '../runtime/index.ts'
import { isPlainObject, parseJson } from '../values/index.ts'
import { secretMatcher } from './auth.ts'
import type { Body, Exchange, Reply, Route } from './contract.ts'
import { HttpError, jsonReply } from './replies.ts'

const consolePath = '/console'
let loading: Promise<ConsoleDocument> | undefined

/** The page is served to everybody. All that it shows, it must ask for as the admin. */
export function consoleRoute(engine: Engine, service: GraphqlService): Route {
  return {
    path: `${consolePath}/*`,
    async answer(exchange) {
      if (exchange.path === consolePath) return page()
      await exchange.admin()
      return answerCall(exchange, consolePath, adminApiOf(engine, service, exchange.signal))
    },
  }
}

/**
 * The route of the `entente` command, which finds `secret` in the decision log. Whoever can read the log can read the
 * federation file too, and so is the admin. An error is reported as the command would report it without a server.
 */
export function ownerRoute(secret: string, apiFor: (hangUp: AbortSignal) => AdminApi): Route {
  const isSecret = secretMatcher(secret)
  return {
    path: `${ownerPath}/*`,
    answer(exchange) {
      if (!isSecret(exchange.header(ownerSecretHeader) ?? '')) {
        throw new EntenteError('UNAUTHENTICATED', 'this address is for the entente command')
      }
      return answerCall(exchange, ownerPath, apiFor(exchange.signal)).catch((error: unknown) =>
        jsonReply(200, { errors: [{ message: messageOf(error), extensions: { code: codeOf(error) } }] }),
      )
    },
  }
}

async function answerCall(exchange: Exchange, root: string, api: AdminApi): Promise<Reply> {
  const name = exchange.path.slice(root.length + 1)
  if (!Object.hasOwn(api, name)) throw new HttpError(404, 'BAD_INPUT', `${root} has no call ${quote(name)}`)
  if (exchange.request.method !== 'POST') throw new HttpError(405, 'BAD_INPUT', 'send a POST', { allow: 'POST' })
  return jsonReply(200, { result: await callByName(api, name, argumentOf(await exchange.body())) })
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
