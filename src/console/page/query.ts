/** A box for a request, with its answer and its plan. */

import type { MappedEntity } from '../../admin/index.ts'
import type { GraphqlRequest, GraphqlResponse } from '../../graphql/index.ts'
import { messageOf } from '../../runtime/errors.ts'
import { parseJson } from '../../values/json.ts'
import type { ConsoleClient } from './client.ts'
import { attributed, type Child, fill, html } from './dom.ts'
import { jsonView } from './json.ts'
import { planView } from './plan.ts'
import { button, errorView, note, panel } from './widgets.ts'

const editor = (label: string, rows: number): HTMLTextAreaElement =>
  attributed(html('textarea'), { 'aria-label': label, rows, spellcheck: 'false', autocapitalize: 'off' })

const sampleOf = ({ name, fields }: MappedEntity): string =>
  `{\n  ${name}(limit: 10) {\n${fields.map((field) => `    ${field.name}\n`).join('')}  }\n}`

export class QueryView {
  readonly element: HTMLElement
  readonly #client: ConsoleClient
  readonly #text = editor('Request', 10)
  readonly #variables = attributed(editor('Variables', 2), { placeholder: 'Variables, as JSON' })
  readonly #answer = html('div', 'answer', note('Run a request to see its answer.'))
  readonly #plan = html('div', '', note('Run a query, or plan it without running.'))
  readonly #buttons = [button('Run', () => this.#run(), 'primary'), button('Plan only', () => this.#explain())]
  #isBusy = false

  constructor(client: ConsoleClient) {
    this.#client = client
    const actions = html('div', 'actions', this.#buttons, html('span', 'muted', 'Ctrl-Enter runs, also a mutation.'))
    const request = panel('Request', this.#text, this.#variables, actions)
    request.addEventListener('keydown', (event) => {
      if (event.key === 'Enter' && (event.ctrlKey || event.metaKey) && !event.repeat) void this.#run()
    })
    this.element = html(
      'div',
      'query',
      html('div', '', request, panel('Answer', this.#answer)),
      panel('Plan', this.#plan),
    )
  }

  /** Fills the box, unless somebody has. */
  suggest(entity: MappedEntity | undefined): void {
    if (entity) this.#text.value ||= sampleOf(entity)
  }

  sample(entity: MappedEntity): void {
    this.#text.value = sampleOf(entity)
    this.#variables.value = ''
    void this.#run()
  }

  #run(): Promise<void> {
    return this.#send(async (request) => {
      const response = await this.#client.graphql(request)
      const { extensions, data } = response
      if (extensions) return [answerView(response), planView(extensions)]
      return [answerView(response), data ? note('Only a query has a plan.') : undefined]
    })
  }

  #explain(): Promise<void> {
    return this.#send(async (request) => [note('It was not run.'), planView(await this.#client.call('plan', request))])
  }

  /** One request at a time, so that a second click cannot send a mutation twice. */
  async #send(ask: (request: GraphqlRequest) => Promise<[answer: Child, plan: Child]>): Promise<void> {
    if (this.#isBusy) return
    this.#setBusy(true)
    try {
      const [answer, plan] = await ask({ query: this.#text.value, variables: readVariables(this.#variables.value) })
      fill(this.#answer, answer)
      fill(this.#plan, plan)
    } catch (error) {
      fill(this.#answer, errorView(error))
      fill(this.#plan)
    } finally {
      this.#setBusy(false)
    }
  }

  #setBusy(isBusy: boolean): void {
    this.#isBusy = isBusy
    this.element.ariaBusy = String(isBusy)
    for (const each of this.#buttons) each.disabled = isBusy
  }
}

function readVariables(text: string): GraphqlRequest['variables'] {
  try {
    return parseJson(text.trim() || '{}') as GraphqlRequest['variables']
  } catch (error) {
    throw new Error(`The variables are not JSON: ${messageOf(error)}`)
  }
}

const errorsShownMax = 20

function answerView({ data, errors = [] }: GraphqlResponse): Child {
  const failures = errors.slice(0, errorsShownMax).map(({ message, locations, path, extensions }) => {
    const place = path?.join('.') ?? locations?.map(({ line, column }) => `${line}:${column}`).join(', ')
    return errorView(`${extensions.code}${place ? ` at ${place}` : ''}: ${message}`)
  })
  const more = errors.length - failures.length
  return [failures, more > 0 && note(`And ${more} more.`), data ? jsonView(data) : undefined]
}
