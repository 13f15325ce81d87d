/** Reads through commit windows as the engine does: again, by the next method, for as long as commits overlap. */
export async function readConsistently(windows, tables, run, options = {}) {
  for (let overlaps = 0; ; overlaps++) {
    const outcome = await windows.read(tables, run, { ...options, overlaps })
    if (outcome !== 'commit-overlapped') return outcome
  }
}
