/** The tables of a log in SQLite, and the statements that change them. */
import { statSync } from 'node:fs'
import Sqlite from 'better-sqlite3'

/** Spells "Ente" in the file's header. */
export const applicationId = 0x456e7465
export const formatVersion = 1

export const schema = `
  create table log (id text not null, pid integer, address text, secret text, moved_to text) strict;
  create table reigns (epoch integer primary key) strict;
  create table entries (
    attempt text not null, position integer not null, at integer not null, entry text not null, checksum text not null,
    primary key (attempt, position)
  ) strict, without rowid;
  create table receipts (
    key text primary key, fingerprint text not null, answer text not null, expires integer not null
  ) strict;
  create index receipts_by_expiry on receipts (expires);
  pragma application_id = ${applicationId};
  pragma user_version = ${formatVersion};
`

export const statements = {
  add: 'insert or replace into entries values (?, ?, ?, ?, ?)',
  end: 'delete from entries where attempt = ?',
  keep: 'insert or replace into receipts values (?, ?, ?, ?)',
  expire: 'delete from receipts where expires <= ?',
  announce: 'update log set address = ?, secret = ?',
}

/** The inodes of the log's file and its lock when they were opened. They are not reused while the files are open. */
export type Inodes = readonly (readonly [path: string, inode: number | undefined])[]

export const inodesOf = (...paths: string[]): Inodes => paths.map((path) => [path, inodeOf(path)])

/** Whether the paths still lead to those files. */
export const areInPlace = (inodes: Inodes): boolean => inodes.every(([path, inode]) => inodeOf(path) === inode)

/** `undefined` if the file is gone, or out of reach. */
function inodeOf(path: string): number | undefined {
  try {
    return statSync(path).ino
  } catch {
    return undefined
  }
}

/** An `add` comes without its last value, the checksum, which the writing thread computes. */
export type LogCommand = readonly [keyof typeof statements, ...(string | number)[]]

/** Why a group of commands failed, and whether it may be in the file all the same. */
export interface LogWriteFailure {
  readonly message: string
  readonly unsure: boolean
}

/** The driver's default in WAL mode would not survive a power cut. */
export function openDurably(path: string): Sqlite.Database {
  const db = new Sqlite(path, { fileMustExist: true })
  try {
    db.pragma('synchronous = full')
    db.pragma('fullfsync = on')
    return db
  } catch (error) {
    db.close()
    throw error
  }
}

export const sqliteCodeOf = (error: unknown): string | undefined =>
  error instanceof Sqlite.SqliteError ? error.code : undefined
