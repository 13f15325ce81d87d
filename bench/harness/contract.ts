import type { Urls } from './sql.ts'

export interface Setting {
  readonly servers: Urls
  readonly rounds: number
  /** Of one turn under load. */
  readonly seconds: number
  readonly connections: number
  /** Of the mixed load under which memory is watched. */
  readonly minutes: number
  /** The folder of the build that is measured. */
  readonly build: string
  /** Another build, to be measured as one more peer. */
  readonly against: string | undefined
  /** Whether `--only` lets a workload through. */
  wanted(title: string): boolean
  /** Whether `--without` lets a peer through. */
  includes(peer: string): boolean
  /** Runs when the part ends, last in first out. */
  atEnd(cleanup: () => unknown): void
}

export interface Comparison {
  readonly work: string
  readonly peer: string
  /** Entente's speed as a multiple of the peer's. */
  readonly ratio: number
  /** The peer was cut off, so the real ratio is higher. */
  readonly atLeast?: boolean
}

/** Prints its tables, and answers what belongs in the chart. */
export type Part = (setting: Setting) => Promise<Comparison[] | undefined>
