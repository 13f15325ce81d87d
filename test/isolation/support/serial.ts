const orders = (names) =>
  names.length < 2
    ? [names]
    : names.flatMap((name) => orders(names.filter((other) => other !== name)).map((rest) => [name, ...rest]))

/** As much of a transaction as the steps of a script use, on a map from key to value. */
const inMemory = (values) => ({
  get: async (_, { id }) => (values.has(id) ? { value: values.get(id) } : null),
  find: async (_, { where }) => [...values.values()].filter((value) => value === where.value._eq),
  insert: async (_, [{ id, value }]) => values.set(id, value),
  update: async (_, { where, _set }) => values.set(where.id._eq, _set.value),
})

/** What the actors would read, and leave under the keys, in each order in which they could run one after another. */
export async function serialOutcomes(script, start, ids) {
  const outcomes = []
  for (const order of orders([...new Set(script.map(([actor]) => actor))])) {
    let values = new Map(Object.entries(start).map(([id, value]) => [Number(id), value]))
    const seen = {}
    for (const actor of order) {
      const draft = new Map(values)
      seen[actor] = []
      try {
        for (const [name, step] of script) if (name === actor) await step(inMemory(draft), seen[actor])
        values = draft
      } catch {
        seen[actor] = null
      }
    }
    outcomes.push({ seen, end: ids.map((id) => values.get(id) ?? null) })
  }
  return outcomes
}
