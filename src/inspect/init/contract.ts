import type { EntityConfig, SourceConfig } from '../../catalog/index.ts'

/** A first federation file, before it is text. */
export interface FederationDraft {
  readonly sources: Readonly<Record<string, SourceConfig>>
  readonly entities: readonly {
    readonly name: string
    readonly source: string
    readonly config: EntityConfig
    /** If not, it is written as a comment. */
    readonly usable: boolean
    readonly notes: readonly string[]
    /** Each is a sentence with its evidence, then any lines to paste. */
    readonly proposals: readonly string[]
  }[]
  /** Those that concern no entity. */
  readonly notes: readonly string[]
}
