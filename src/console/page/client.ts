/** Talks to the server that sent the page, wherever its handler is mounted. */

import type { AdminApi } from '../../admin/index.ts'
import type { GraphqlRequest, GraphqlResponse } from '../../graphql/index.ts'
import { orderedJson, parseJson } from '../../values/json.ts'

type Result<Name extends keyof AdminApi> = Awaited<ReturnType<AdminApi[Name]>>
type Feed = 'map' | 'sources' | 'activity' | 'unfinished' | 'copies'

export const mountPath = location.pathname.replace(/\/console\/?$/, '')

/** The server does not take the caller for the admin. */
export class NotAdmin extends Error {}

export class ConsoleClient {
  /** It is kept nowhere else, so a reload forgets it. */
  readonly #credentials: Record<string, string>
  readonly #refreshers = new Map<Feed, () => Promise<void>>()
  readonly #failures = new Map<Feed, unknown>()
  /** Told why some view is out of date, and `undefined` once none is. */
  onFailure: (error: unknown) => void = () => {}

  constructor(secret?: string) {
    // A header is bytes, and the server reads them as UTF-8.
    const bytes = String.fromCharCode(...new TextEncoder().encode(secret))
    this.#credentials = secret === undefined ? {} : { 'x-entente-admin-secret': bytes }
  }

  async call<Name extends keyof AdminApi>(
    name: Name,
    ...[argument]: Parameters<AdminApi[Name]>
  ): Promise<Result<Name>> {
    const response = await this.#post(`/console/${name}`, argument ?? {})
    const { result, errors }: GraphqlResponse & { result: Result<Name> } = await response.json()
    if (!errors) return result
    const message = errors.map((error) => error.message).join('\n')
    throw response.status === 401 || response.status === 403 ? new NotAdmin(message) : new Error(message)
  }

  async graphql(request: GraphqlRequest): Promise<GraphqlResponse> {
    const response = await this.#post('/graphql', request, { 'x-entente-explain': 'analyze' })
    return parseJson(await response.text()) as GraphqlResponse
  }

  /** Asks again and again while the page is visible, and shows each answer that differs from the last. */
  async follow<Name extends Feed>(name: Name, everyMs: number, show: (result: Result<Name>) => void): Promise<void> {
    let shown: string | undefined
    const refresh = async (): Promise<void> => {
      try {
        const result = await this.call(name, ...([] as Parameters<AdminApi[Name]>))
        const text = JSON.stringify(result)
        if (text !== shown) show(result)
        shown = text
        this.#failures.delete(name)
      } catch (error) {
        this.#failures.set(name, error)
      }
      this.onFailure(this.#failures.values().next().value)
    }
    this.#refreshers.set(name, refresh)
    for (;;) {
      if (shown === undefined || !document.hidden) await refresh()
      await new Promise((resolve) => setTimeout(resolve, everyMs))
    }
  }

  async refresh(name: Feed): Promise<void> {
    await this.#refreshers.get(name)?.()
  }

  #post(path: string, body: object, extra: Record<string, string> = {}): Promise<Response> {
    const headers = { 'content-type': 'application/json', ...this.#credentials, ...extra }
    return fetch(location.origin + mountPath + path, { method: 'POST', headers, body: orderedJson(body) }).catch(() => {
      throw new Error('the server does not answer')
    })
  }
}
