/** Before any test: finds or starts a server of each engine, and puts its URL in the environment. */
import { mayHaveDocker, startContainer } from './containers.ts'
import { startLocal } from './local.ts'
import { serverVariables } from './variables.ts'

const starters = { docker: startContainer, local: startLocal }

function waysToStart() {
  const chosen = process.env.ENTENTE_TEST_SERVERS
  if (!chosen) return mayHaveDocker() ? ['docker', 'local'] : ['local']
  if (chosen === 'none') return []
  if (chosen in starters) return [chosen]
  throw new Error(`ENTENTE_TEST_SERVERS is '${chosen}', not docker, local or none`)
}

export default async function setup() {
  const ways = waysToStart()
  const started = []
  const missing = []
  const teardown = async () => void (await Promise.all(started.map((server) => server.remove())))

  async function supply([engine, variable]) {
    if (process.env[variable]) return
    const reasons = []
    for (const way of ways) {
      try {
        const server = await starters[way](engine)
        started.push(server)
        process.env[variable] = server.url
        return
      } catch (error) {
        reasons.push(`    ${way}: ${error.message}`)
      }
    }
    missing.push(`  ${engine}: ${variable} is not set`, ...reasons)
  }

  await Promise.all(Object.entries(serverVariables).map(supply))
  if (missing.length === 0) return teardown
  const cure = 'Set the variables, start Docker, or run `bash .ci/install-engines`.'
  if (process.env.CI === 'true') {
    await teardown()
    throw new Error(['With CI=true every engine is required, and these are missing:', ...missing, cure].join('\n'))
  }
  const warning = ['', 'SKIPPING ALL TESTS THAT NEED THESE ENGINES:', ...missing, cure, ''].join('\n')
  console.warn(warning)
  // Again below the results, where it is seen.
  return () => teardown().then(() => console.warn(warning))
}
