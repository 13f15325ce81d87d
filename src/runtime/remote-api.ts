/** The two ends of an API that crosses a connection. Each of its methods takes one object and answers with a promise. */
import { badInput, quote } from './errors.ts'

/** The caller's end: an object whose methods hand their name and their argument to `send`. */
export function remoteApi<Api, Name extends keyof Api & string>(
  names: readonly Name[],
  send: (name: Name, argument: object) => Promise<unknown>,
): Pick<Api, Name> {
  const methods = names.map((name) => [name, (argument = {}) => send(name, argument)])
  return Object.fromEntries(methods)
}

/** The serving end. */
export async function callByName(api: object, name: string, argument: object): Promise<unknown> {
  if (!Object.hasOwn(api, name)) throw badInput('call', `there is no call ${quote(name)}`)
  return Reflect.get(api, name)(argument)
}
