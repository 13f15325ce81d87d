import { Argument, type Command } from 'commander'
import { loadCatalog } from '../../catalog/index.ts'
import {
  openInspector,
  type Resolution,
  type RowVersions,
  type TransactionInspector,
  type UnfinishedDetails,
  type UnfinishedListing,
} from '../../commit/index.ts'
import type { Image } from '../../source/index.ts'
import { withAdminApi } from '../admin.ts'
import { group, type ResultOptions, reporting, withSources } from '../options.ts'
import { print, printable, textTable } from '../print.ts'

const choices: readonly Resolution[] = ['commit', 'rollback', 'keep', 'restore']

interface ResolveOptions extends ResultOptions {
  readonly ifUnchanged?: string
}

export function addTxn(program: Command): void {
  const txn = group(program, 'txn', 'see and resolve unfinished transactions', 'entente txn list')

  reporting(txn, 'list', 'list the unfinished transactions', 'entente txn list').action(
    async (options: ResultOptions) => {
      printListing(await inspecting(options, (inspector) => inspector.list()), options)
    },
  )

  reporting(
    txn,
    'show <id>',
    'show one, with the versions of each row in conflict',
    'entente txn show k3v9x0q2m1ab-1-2f',
  ).action(async (id: string, options: ResultOptions) => {
    const details = await inspecting(options, (inspector) => inspector.show(id))
    print(options.json ? JSON.stringify(details) : renderDetails(details))
  })

  reporting(
    txn,
    'resolve <id>',
    'finish one in a way that `txn show` offers',
    'entente txn resolve k3v9x0q2m1ab-1-2f keep',
  )
    .addArgument(
      new Argument('[choice]', 'keep or restore the rows of a parked one; commit or rollback another').choices(choices),
    )
    .option('--if-unchanged <version>', 'restore only if the rows are still as `txn show` had them')
    .action(async (id: string, choice: Resolution | undefined, options: ResolveOptions, resolve: Command) => {
      if (!choice) {
        const details = await inspecting(options, (inspector) => inspector.show(id))
        return resolve.error(`${renderDetails(details)}\n\nerror: name the choice after the id`)
      }
      await withAdminApi(await loadCatalog(options.config), (admin) =>
        admin.resolve({ id, choice, version: options.ifUnchanged }),
      )
      print(options.json ? JSON.stringify({ id, resolved: choice }) : `Resolved ${id}: ${choice}.`)
    })
}

export function addRecover(program: Command): void {
  reporting(program, 'recover', 'finish what a failure left, and list what remains', 'entente recover').action(
    async (options: ResultOptions) => {
      printListing(await withAdminApi(await loadCatalog(options.config), (admin) => admin.recover()), options)
    },
  )
}

/** Shows things as a failure left them. */
async function inspecting<T>(
  { config }: ResultOptions,
  look: (inspector: TransactionInspector) => Promise<T>,
): Promise<T> {
  const catalog = await loadCatalog(config)
  return withSources(catalog, (sources) => look(openInspector({ catalog, sources })))
}

function printListing(listing: UnfinishedListing, { json }: ResultOptions): void {
  const { transactions, unreachable, hidden = [] } = listing
  const rows = transactions.map(({ id, state, since, sources, reason }) => [
    id,
    state,
    since ?? '',
    sources.join(', '),
    reason,
  ])
  const lines = [
    rows.length > 0 ? textTable(['id', 'state', 'since', 'sources', 'reason'], rows) : 'No transaction is unfinished.',
    ...unreachable.map((source) => `The source ${source} could not be asked.`),
    ...hidden.map((why) => `Prepared branches may be missing here. ${printable(why)}.`),
  ]
  if (transactions.length + unreachable.length > 0) process.exitCode = 1
  print(json ? JSON.stringify(listing) : lines.join('\n'))
}

function renderDetails({
  id,
  state,
  reason,
  decider,
  branches,
  conflicts,
  version,
  choices,
}: UnfinishedDetails): string {
  const commandFor = (choice: Resolution): string =>
    `entente txn resolve ${id} ${choice}${choice === 'restore' && version ? ` --if-unchanged ${version}` : ''}`
  const branchRows = branches.map(({ source, name }) => [source, name])
  const paragraphs = [
    `${id} is ${state}. ${printable(reason)}`,
    decider && `The commit of ${decider.source} decides. Its marker: ${decider.marker}.`,
    branches.length > 0 && textTable(['source', 'prepared branch'], branchRows),
    ...conflicts.map(renderVersions),
    conflicts.length > 0 && !version && 'The rows cannot be read now, so they are shown as the undo found them.',
    choices.map(commandFor).join('\n'),
  ]
  return paragraphs.filter(Boolean).join('\n\n')
}

function renderVersions({ source, table: { table: name }, before, written, found }: RowVersions): string {
  const versions = [before, written, found]
  const columns = new Set(versions.flatMap((image) => Object.keys(image ?? {})))
  const cell = (image: Image | null, column: string): string => (image ? (image[column] ?? 'null') : '(no row)')
  const rows = [...columns].map((column) => [column, ...versions.map((image) => cell(image, column))])
  return textTable([`${source}: ${name}`, 'before (restore)', 'written', 'found (keep)'], rows)
}
