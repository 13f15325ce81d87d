/** Each call of `tx` as a transaction of its own. */
export function writer(federation) {
  const alone =
    (call) =>
    (...args) =>
      federation.transaction((tx) => tx[call](...args))
  return {
    insert: alone('insert'),
    update: alone('update'),
    remove: alone('delete'),
    get: alone('get'),
    set: (entity, id, _set) => alone('update')(entity, { where: byId(id), _set }),
    all: (entity, ...fields) =>
      federation.find(entity, { order_by: { id: 'asc' }, ...(fields.length > 0 ? { fields } : {}) }),
  }
}

export const byId = (id) => ({ id: { _eq: id } })

/** The code that a call fails with. */
export const codeOf = (promise) =>
  promise.then(
    () => 'no error',
    (error) => error.code ?? error,
  )
