/** The transactions that wait for a source or an operator, each with what is needed to choose. */

import type { DetailsExcerpt } from '../../cluster/index.ts'
import type { Resolution, RowVersions, UnfinishedListing, UnfinishedSummary } from '../../commit/index.ts'
import type { Image } from '../../source/index.ts'
import type { ConsoleClient } from './client.ts'
import { type Child, fill, html } from './dom.ts'
import { badge, button, confirmed, countText, errorView, note, panel, sourceChip, table } from './widgets.ts'

const shownMax = 100
const openedMax = 3

const choices: Record<Resolution, { readonly label: string; readonly consequence: string }> = {
  keep: { label: 'Keep', consequence: 'The rows stay as they are now, with whatever this transaction left in them.' },
  restore: {
    label: 'Restore',
    consequence: 'The columns that it wrote get their old values. The values shown as found are lost.',
  },
  commit: {
    label: 'Commit',
    consequence: 'Its prepared branches commit. If another source rolled back, it will be half done.',
  },
  rollback: {
    label: 'Roll back',
    consequence: 'Its branches roll back. If another source committed, it will be half done.',
  },
}

export function unfinishedView(
  { transactions, unreachable, hidden = [] }: UnfinishedListing,
  client: ConsoleClient,
): Child {
  return panel(
    'Unfinished',
    transactions.length === 0 && note('No transaction is unfinished.'),
    transactions.slice(0, shownMax).map((summary, index) => record(summary, index < openedMax, client)),
    transactions.length > shownMax &&
      note(`These are ${shownMax} of ${countText(transactions.length, 'transaction')}.`),
    unreachable.map((source) => note(sourceChip(source), ' could not be asked for its prepared branches.')),
    hidden.map((why) => note(`Prepared branches may be missing here. ${why}.`)),
  )
}

function record(
  { id, state, since, sources, reason }: UnfinishedSummary,
  open: boolean,
  client: ConsoleClient,
): HTMLElement {
  const body = html('div')
  const heading = html(
    'summary',
    '',
    badge(state === 'committing' || state === 'rolling-back' ? 'warning' : 'bad', state),
    html('code', '', id),
    sources.map(sourceChip),
    since ? html('span', 'muted', `since ${new Date(since).toLocaleString()}`) : undefined,
  )
  const element = html('details', 'unfinished-details', heading, html('p', '', reason), body)
  /** After a choice that was refused, the rows are shown again as they are by then. */
  const load = (refusal?: Child): Promise<unknown> =>
    client.call('details', { id }).then(
      (details) => fill(body, evidence(details), actions(details, client, load), refusal),
      (error: unknown) => fill(body, refusal ?? errorView(error)),
    )
  element.addEventListener('toggle', () => element.open && load())
  element.open = open
  return element
}

function evidence({ decider, branches, conflicts, conflictCount, version }: DetailsExcerpt): Child {
  const branchRows = branches.map(({ source, name }) => [sourceChip(source), html('code', '', name)])
  return [
    decider
      ? note('The commit of ', sourceChip(decider.source), ` decides. Its marker: ${decider.marker}.`)
      : undefined,
    branches.length > 0 && table(['source', 'prepared branch'], branchRows),
    conflicts.map(versions),
    conflictCount > 0 && !version && note('The rows cannot be read now, so they are shown as the undo found them.'),
    conflictCount > conflicts.length &&
      note(`These are ${conflicts.length} of ${countText(conflictCount, 'row')}. A choice applies to all.`),
  ]
}

/** The columns in which the versions differ stand out. */
function versions({ source, table: { table: name }, before, written, found }: RowVersions): Child {
  const images = [before, written, found]
  const columns = new Set(images.flatMap((image) => Object.keys(image ?? {})))
  const rows = [...columns].map((column) => {
    const differs = new Set(images.map((image) => image?.[column])).size > 1
    return [column, ...images.map((image) => cell(image, column, differs))]
  })
  return table([`${source}: ${name}`, 'before (restore)', 'written', 'found (keep)'], rows)
}

function cell(image: Image | null, column: string, differs: boolean): Child {
  if (!image) return html('i', 'muted', 'no row')
  const value = image[column]
  if (typeof value === 'string') return html(differs ? 'mark' : 'code', '', value)
  return html('i', 'muted', value === null ? 'null' : 'absent')
}

function actions(
  { id, version, choices: offered }: DetailsExcerpt,
  client: ConsoleClient,
  reload: (refusal: Child) => Promise<unknown>,
): Child {
  if (offered.length === 0) return note('It finishes by itself once its sources answer.')
  const choose = async (choice: Resolution): Promise<void> => {
    const { label, consequence } = choices[choice]
    if (!(await confirmed(`${label} ${id}?`, consequence, label))) return
    await client.call('resolve', { id, choice, version }).catch((error: unknown) => reload(errorView(error)))
    await client.refresh('unfinished')
  }
  return html('div', 'actions', ...offered.map((choice) => button(choices[choice].label, () => choose(choice))))
}
