/** Entities on the left, their fragments in the middle, and a wire from each table to its source on the right. */

import type { FederationMap, MappedEntity, MappedFragment } from '../../admin/index.ts'
import type { SourceReport } from '../../inspect/index.ts'
import { attributed, type Child, curve, fill, html, svg } from './dom.ts'
import { badge, button, countText, note, tinted } from './widgets.ts'

const meanings = {
  union: 'each has some of the rows',
  join: 'each has some of the fields',
  merge: 'they overlap, and are merged by key',
  replicas: 'each is a copy',
}

const tablesOf = (fragment: MappedFragment): string[] =>
  fragment.kind === 'part' ? [fragment.source, fragment.table] : fragment.members.flatMap(tablesOf)

export class MapView {
  readonly #search = attributed(html('input'), { type: 'search', placeholder: 'Find an entity, table or source' })
  readonly #entities = html('div', 'entities')
  readonly #sources = html('aside', 'sources')
  readonly #wires = svg('svg', { class: 'wires', 'aria-hidden': 'true' })
  readonly element = html('div', 'map', this.#wires, html('div', '', this.#search, this.#entities), this.#sources)
  readonly #onQuery: (entity: MappedEntity) => void
  #map: FederationMap = { name: '', sources: [], entities: [] }
  #reports: readonly SourceReport[] = []
  #parts: { readonly source: string; readonly box: HTMLElement }[] = []
  #cards = new Map<string, HTMLElement>()

  constructor(onQuery: (entity: MappedEntity) => void) {
    this.#onQuery = onQuery
    this.#search.ariaLabel = this.#search.placeholder
    this.#search.addEventListener('input', () => this.#render())
    const rewire = (): void => this.#rewire()
    new ResizeObserver(rewire).observe(this.element)
    for (const event of ['scroll', 'toggle']) addEventListener(event, rewire, { capture: true })
  }

  show(map: FederationMap): void {
    this.#map = map
    this.#render()
  }

  showHealth(reports: readonly SourceReport[]): void {
    this.#reports = reports
    this.#render()
  }

  #reportOf(name: string): SourceReport | undefined {
    return this.#reports.find(({ source }) => source === name)
  }

  #render(): void {
    const wanted = this.#search.value.trim().toLowerCase()
    const found = this.#map.entities.filter(({ name, from }) =>
      [name, ...tablesOf(from)].some((text) => text.toLowerCase().includes(wanted)),
    )
    this.#parts = []
    this.#cards = new Map(this.#map.sources.map((name) => [name, sourceCard(name, this.#reportOf(name))]))
    fill(this.#sources, [...this.#cards.values()])
    fill(
      this.#entities,
      found.length > 0 ? found.map((entity) => this.#entity(entity)) : note('Nothing has that name.'),
    )
    this.#rewire()
  }

  #entity(entity: MappedEntity): HTMLElement {
    const { name, description, fields, relations, from } = entity
    const line = (left: Child, right: string): Child => html('li', '', left, html('span', 'muted', right))
    const query = attributed(
      button('Query', () => this.#onQuery(entity), 'small'),
      { 'aria-label': `Query ${name}` },
    )
    const members = [
      fields.map((field) => line(html('span', field.isKey ? 'key' : '', field.name), field.type)),
      relations.map(({ name, target, isMany }) =>
        line(html('span', 'relation', name), isMany ? `[${target}]` : target),
      ),
    ]
    const about = html(
      'div',
      '',
      html('div', 'heading', html('h2', '', name), query),
      description && note(description),
      html('ul', 'fields', members),
    )
    return html('article', 'panel entity', about, this.#fragment(from, fields.length))
  }

  #fragment(fragment: MappedFragment, fieldCount: number): HTMLElement {
    const rows = fragment.rows && html('code', 'rows', fragment.rows)
    if (fragment.kind !== 'part') {
      const label = html(
        'div',
        'label',
        html('b', '', fragment.kind),
        html('span', 'muted', meanings[fragment.kind]),
        rows,
      )
      return html('div', 'form', label, ...fragment.members.map((member) => this.#fragment(member, fieldCount)))
    }
    const { source, table, fields } = fragment
    const isDown = this.#reportOf(source)?.up === false
    const box = html(
      'div',
      isDown ? 'part down' : 'part',
      html('div', 'label', html('b', '', table), rows, html('span', 'chip', source)),
      fields.length < fieldCount && html('div', 'muted', fields.join(', ')),
    )
    this.#parts.push({ source, box })
    return tinted(box, source)
  }

  /** Only the tables in sight get a wire, which keeps a large federation readable. */
  #rewire(): void {
    const wires = this.#parts.map(({ source, box }) => {
      const from = box.getBoundingClientRect()
      const to = this.#cards.get(source)?.getBoundingClientRect()
      if (!to || from.bottom <= 0 || from.top > innerHeight) return undefined
      const d = curve(from.right, from.top + from.height / 2, to.left, to.top + 24)
      return tinted(svg('path', { d, class: box.classList.contains('down') ? 'down' : '' }), source)
    })
    fill(this.#wires, wires)
  }
}

function sourceCard(name: string, report: SourceReport | undefined): HTMLElement {
  const heading = html('div', 'heading', html('h2', '', name), stateOf(report))
  return tinted(html('section', 'panel source', heading, report && aboutSource(report)), name)
}

function stateOf(report: SourceReport | undefined): HTMLElement {
  if (!report) return badge('plain', 'asking')
  return report.up ? badge('good', 'up') : badge('bad', 'down')
}

function aboutSource(report: SourceReport): Child {
  if (!report.up) return html('p', 'error', report.error)
  const { engine, commit, isolation, advice } = report
  const fact = (term: string, value: string): Child => [html('dt', '', term), html('dd', '', value)]
  return [
    html('dl', '', fact('engine', engine), fact('commit', commit), fact('isolation', isolation)),
    advice.length > 0 &&
      html(
        'details',
        '',
        html('summary', '', countText(advice.length, 'suggestion')),
        ...advice.map((text) => note(text)),
      ),
  ]
}
