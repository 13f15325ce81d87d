/** The files of `npm test`, by the feature that they cover. `npm run test:faults` runs all the others. */
const quickByFeature = {
  'the federation file': ['catalog/*', 'values/values'],
  GraphQL: ['graphql/{queries,mutations,http,negotiation,schema,values}'],
  queries: ['queries/{answers,plans,reduction,expressions,transfer}'],
  'writes and rules': ['writes/{rules,forms,economy}'],
  isolation: ['isolation/{anomalies,simulation,waits}'],
  'commit and recovery': ['commit/{protocols,idempotency,decision,simulation}', 'formats/*'],
  'changing schemas': ['mongodb/alterations'],
  copies: ['copies/{failover,simulation}'],
  'several gateways': ['cluster/{lease,simulation}'],
  adapters: ['sessions/recovery', 'sql/indexes', 'mongodb/documents', 'conformance/faults', 'deployments/urls'],
  security: ['security/{access,auth,errors,row-filters}'],
  'commands, console and metrics': ['cli/txn', 'inspect/{predictions,proposals}', 'console/*', 'observe/observe'],
  Trino: ['trino/statements'],
  'public names': ['package/names'],
}

const all = ['test/**/*.test.ts']
const quick = Object.values(quickByFeature).flatMap((files) => files.map((file) => `test/${file}.test.ts`))

/** For vitest's `--mode`. Without one, every file runs. */
export function filesOf(mode) {
  if (mode === 'quick') return { include: quick }
  return mode === 'faults' ? { include: all, exclude: quick } : { include: all }
}
