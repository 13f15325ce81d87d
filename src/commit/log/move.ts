/**
 * Moves a log with all that it holds. It keeps its id, so the branches and markers at the sources are still its own.
 * The old one is sealed first and the new one opened last, so at no moment can a coordinator own each, and a move
 * that was interrupted can be run again.
 */
import { existsSync } from 'node:fs'
import { chunksOf, EntenteError } from '../../runtime/index.ts'
import type { LogArchive } from './log.ts'
import { sourceRecordPrefix } from './log.ts'
import { isShared, pathOf, serverOf } from './open.ts'
import { attemptsOf, movedError } from './rows.ts'
import { openSqliteArchive } from './sqlite/archive.ts'

const rowsPerStep = 500

export interface LogMove {
  readonly from: string
  readonly to: string
  readonly unfinished: number
  readonly idempotencyKeys: number
}

export async function moveLog(fromUrl: string, toUrl: string, folder: string): Promise<LogMove> {
  if (!isShared(fromUrl) && !existsSync(pathOf(fromUrl, folder))) throw unused(pathOf(fromUrl, folder))
  if (fromUrl === toUrl) throw new EntenteError('BAD_INPUT', 'the federation file must still name the old log')
  const from = await openArchive(fromUrl, folder)
  try {
    const to = await openArchive(toUrl, folder)
    return await move(from, to).finally(() => to.close())
  } finally {
    await from.close()
  }
}

async function openArchive(url: string, folder: string): Promise<LogArchive> {
  if (!isShared(url)) return openSqliteArchive(pathOf(url, folder))
  return (await import('./postgres/archive.ts')).openPostgresArchive(await serverOf(url, folder))
}

async function move(from: LogArchive, to: LogArchive): Promise<LogMove> {
  assertMovable(from, to)
  // A damaged log is found out before it is sealed.
  attemptsOf(from.name, await from.entries())
  await to.seal(from.name)
  await from.seal(to.name)
  await to.clear(from.id)
  const entries = await from.entries()
  for (const chunk of chunksOf(entries, rowsPerStep)) await to.add(chunk, [])
  let idempotencyKeys = 0
  for (let after: string | undefined = ''; after !== undefined; ) {
    const receipts = await from.receipts(after, rowsPerStep)
    await to.add([], receipts)
    idempotencyKeys += receipts.length
    after = receipts.at(-1)?.key
  }
  await to.open(from.epochs)
  const work = attemptsOf(from.name, entries).filter(({ attempt }) => !attempt.startsWith(sourceRecordPrefix))
  return { from: from.name, to: to.name, unfinished: work.length, idempotencyKeys }
}

/** Only an unused log may be overwritten, or one from which this log was moved earlier. */
function assertMovable(from: LogArchive, to: LogArchive): void {
  const [fromLast, toLast] = [from.epochs.at(-1), to.epochs.at(-1)]
  if (fromLast === undefined) throw from.movedTo ? movedError(from.name, from.movedTo) : unused(from.name)
  if (from.movedTo && from.movedTo !== to.name) throw movedError(from.name, from.movedTo)
  if (toLast === undefined || (to.id === from.id && to.movedTo && toLast <= fromLast)) return
  if (from.movedTo && to.id === from.id) throw movedError(from.name, to.name)
  throw new EntenteError('BAD_INPUT', `${to.name} already holds a decision log; nothing was moved`)
}

const unused = (name: string): EntenteError =>
  new EntenteError('BAD_INPUT', `the decision log ${name} has never been used, so just name the new one in its place`)
