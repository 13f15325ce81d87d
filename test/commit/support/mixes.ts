import { hasKinds } from './banks.ts'

/** Set FAULTS=all for the whole matrix. Otherwise a sample runs. */
export const exhaustive = process.env.FAULTS === 'all'

/** Every protocol, with each kind of source in each role that it can have. */
const all = [
  { protocol: 'one-phase', kinds: ['postgres'], keyed: true },
  { protocol: 'one-phase', kinds: ['mysql'] },
  { protocol: 'one-phase', kinds: ['mongo'], keyed: true },
  { protocol: 'one-phase', kinds: ['sqlite'], keyed: true },
  { protocol: 'two-phase', kinds: ['postgres', 'mysql'], keyed: true, sampled: true },
  { protocol: 'last-resource', kinds: ['postgres', 'mongo'], sampled: true },
  { protocol: 'last-resource', kinds: ['mysql', 'postgres', 'postgresNoPrepare'], keyed: true },
  { protocol: 'last-resource', kinds: ['postgres', 'sqlite'] },
  { protocol: 'compensation', kinds: ['mongoStandalone', 'mysql', 'postgresNoPrepare', 'mongo'], sampled: true },
  { protocol: 'compensation', kinds: ['mongo', 'mysqlCompensated'], keyed: true },
  { protocol: 'compensation', kinds: ['mysqlCompensated', 'postgresNoPrepare'] },
  { protocol: 'compensation', kinds: ['sqlite', 'postgresNoPrepare'] },
  { protocol: 'compensation', kinds: ['myisam', 'postgres'], keyed: true, sampled: true },
]

export const mixes = all
  .filter(({ kinds, sampled }) => (exhaustive || sampled) && hasKinds(...kinds))
  .map((mix) => ({ ...mix, title: `${mix.protocol} over ${mix.kinds.join(', ')}${mix.keyed ? ', with a key' : ''}` }))
