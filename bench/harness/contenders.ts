import type { Setting } from './contract.ts'
import { type Contender, startEntente, startPeer } from './processes.ts'
import type { Urls } from './sql.ts'

/** Waits for a server to start, and stops it when the part ends. */
export async function kept<T extends { stop(): Promise<void> }>(
  { atEnd }: Setting,
  starting: Promise<T> | T,
): Promise<T> {
  const server = await starting
  atEnd(server.stop)
  return server
}

/** Entente first, then the peers, which are given as the programs in bench/peers by their names. */
export async function startContenders(
  setting: Setting,
  config: object,
  urls: Urls,
  peers: Record<string, string> = {},
): Promise<Contender[]> {
  const contenders = [await kept(setting, startEntente(config, setting.build))]
  if (setting.against) contenders.push(await kept(setting, startEntente(config, setting.against, 'the other build')))
  for (const [name, program] of Object.entries(peers)) {
    if (setting.includes(name)) contenders.push(await kept(setting, startPeer(name, program, urls)))
  }
  return contenders
}
