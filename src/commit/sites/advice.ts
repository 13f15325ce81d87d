/** What keeps a source from giving every guarantee, in the words that `check` prints and start-up logs. */
import type { Catalog, SourceSettings } from '../../catalog/model.ts'
import type { Capabilities } from '../../source/capabilities.ts'
import { isShared } from '../log/open.ts'

export function shortcomingsOf({ transactions }: Catalog, { readOnly }: SourceSettings, can: Capabilities): string[] {
  const sentences = [...can.advice]
  if (readOnly) return sentences
  if (can.writable === false) {
    sentences.push(
      'It is a standby or otherwise read-only, so writes fail with READ_ONLY until that ends. If that is meant, set readOnly: true.',
    )
  }
  if (!can.fencing && isShared(transactions.log)) {
    sentences.push('It cannot shut out a frozen coordinator, so only one gateway at a time may use this federation.')
  }
  return sentences
}
