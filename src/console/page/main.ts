import { messageOf } from '../../runtime/errors.ts'
import { activityView } from './activity.ts'
import { type ConsoleClient, mountPath } from './client.ts'
import { copiesView } from './copies.ts'
import { attributed, fill, html } from './dom.ts'
import { MapView } from './map.ts'
import { QueryView } from './query.ts'
import { signIn } from './sign-in.ts'
import { unfinishedView } from './unfinished.ts'
import { badge, colourSources, errorView } from './widgets.ts'

/** A view, with its link in the header. */
class Tab {
  readonly body: HTMLElement
  readonly link: HTMLAnchorElement
  readonly #alarm = html('span')

  constructor(title: string, ...content: HTMLElement[]) {
    this.body = html('main', '', content)
    this.link = attributed(html('a', '', title, this.#alarm), { href: `#${title.toLowerCase()}` })
  }

  /** Shows how many things in the view want attention. */
  alarm(count: number): void {
    fill(this.#alarm, count > 0 && badge('bad', String(count)))
  }
}

function showChosen(tabs: readonly Tab[]): void {
  const chosen = tabs.find(({ link }) => link.hash === location.hash) ?? tabs[0]
  for (const tab of tabs) {
    tab.body.hidden = tab !== chosen
    tab.link.ariaCurrent = tab === chosen ? 'page' : null
  }
}

async function start(client: ConsoleClient): Promise<void> {
  colourSources((await client.call('map')).sources)
  const query = new QueryView(client)
  const map = new MapView((entity) => {
    location.hash = tabs.query.link.hash
    query.sample(entity)
  })
  const [name, failure, unfinished, activity] = [html('span', 'federation'), html('div'), html('div'), html('div')]
  const tabs = {
    map: new Tab('Map', map.element),
    query: new Tab('Query', query.element),
    transactions: new Tab('Transactions', unfinished, activity),
    copies: new Tab('Copies'),
  }
  const all = Object.values(tabs)
  const graphiql = attributed(html('a', 'away', 'GraphiQL'), {
    href: `${location.origin}${mountPath}/graphql`,
    target: '_blank',
  })
  const nav = html('nav', '', ...all.map(({ link }) => link))
  fill(
    document.body,
    html('header', '', html('h1', '', 'Entente', name), nav, graphiql),
    failure,
    ...all.map(({ body }) => body),
  )
  addEventListener('hashchange', () => showChosen(all))
  showChosen(all)

  client.onFailure = (error) => {
    const text = error === undefined ? '' : `What you see may be out of date: ${messageOf(error)}`
    if (text !== failure.textContent) fill(failure, text && errorView(text))
  }
  void client.follow('map', 10_000, (federation) => {
    document.title = `${federation.name} · Entente`
    fill(name, federation.name)
    colourSources(federation.sources)
    map.show(federation)
    query.suggest(federation.entities[0])
  })
  void client.follow('sources', 3_000, (reports) => {
    map.showHealth(reports)
    tabs.map.alarm(reports.filter(({ up }) => !up).length)
  })
  void client.follow('activity', 1_000, (now) => fill(activity, activityView(now)))
  void client.follow('unfinished', 3_000, (listing) => {
    fill(unfinished, unfinishedView(listing, client))
    tabs.transactions.alarm(listing.transactions.length)
  })
  void client.follow('copies', 2_000, (copies) => {
    fill(tabs.copies.body, copiesView(copies))
    tabs.copies.alarm(copies.filter(({ state }) => state !== 'current').length)
  })
}

void signIn()
  .then(start)
  .catch((error: unknown) => fill(document.body, errorView(error)))
