/**
 * The precedence graph of a recorded history. Every row keeps the list of its writers, so the stored list is the order
 * of its versions, and a read tells which version it saw. A row that does not exist has the empty list.
 *
 * A transaction is `{ name, reads: [[key, writers]], writes: [key] }`. Answers what is wrong, or nothing.
 */
export function faultIn(transactions, writersByKey) {
  const later = new Map(transactions.map(({ name }) => [name, new Set()]))
  const precedes = (first, second) => first && second && first !== second && later.get(first).add(second)

  for (const [key, writers] of writersByKey) {
    const uncommitted = writers.find((writer) => !later.has(writer))
    if (uncommitted) return { uncommitted, key }
    for (const [index, writer] of writers.entries()) precedes(writers[index - 1], writer)
  }
  for (const { name, reads, writes } of transactions) {
    const lost = writes.find((key) => !writersByKey.get(key)?.includes(name))
    if (lost !== undefined) return { lost, by: name }
    for (const [key, seen] of reads) {
      const writers = writersByKey.get(key) ?? []
      if (seen.some((writer, index) => writer !== writers[index])) return { neverStored: seen, key, by: name }
      precedes(seen.at(-1), name)
      precedes(name, writers[seen.length])
    }
  }
  const cycle = cycleIn(later)
  return cycle && { cycle }
}

function cycleIn(later) {
  const finished = new Set()
  const path = []
  function visit(name) {
    if (path.includes(name)) return path.slice(path.indexOf(name))
    if (finished.has(name)) return undefined
    path.push(name)
    for (const next of later.get(name)) {
      const cycle = visit(next)
      if (cycle) return cycle
    }
    finished.add(path.pop())
  }
  return [...later.keys()].map(visit).find(Boolean)
}
