/** Lets a test act just before and just after each step that the coordinator takes at a real source. */
import { openSource } from '../../../src/engine/sources.ts'

const branchSteps = ['write', 'mark', 'prepare', 'commit', 'rollback', 'swap']
const recoverySteps = ['endOlderSessions', 'settle', 'finish', 'forget']

/** Whether a marker's key is that of a source's position row, which is no step of any transaction. */
export const isPosition = (key) => /^\w+\.\w+\.\w+\.\d+$/.test(String(key))

/** The same object, with some members replaced. */
function amended(target, members) {
  return new Proxy(target, {
    get(_, name) {
      const member = Object.hasOwn(members, name) ? members[name] : target[name]
      return typeof member === 'function' ? member.bind(target) : member
    },
  })
}

/** `onStep('before a.commit', target)` is awaited. If it answers 'skip', the step is left out. */
export async function step(onStep, name, target, call) {
  if ((await onStep(`before ${name}`, target)) === 'skip') return
  const result = await call()
  await onStep(`after ${name}`, target)
  return result
}

function stepped(target, source, methods, onStep) {
  const wrap = (method) => [
    method,
    (...args) => {
      const call = () => target[method](...args)
      return isPosition([args[0]].flat()[0]) ? call() : step(onStep, `${source}.${method}`, target, call)
    },
  ]
  return amended(target, Object.fromEntries(methods.map(wrap)))
}

/** The config, with every source reporting its steps. It serves for opening one federation. */
export async function withSteps(config, onStep) {
  const sources = {}
  for (const [name, settings] of Object.entries(config.sources)) {
    const source = await openSource({ name, readOnly: false, ...settings }, '.')
    const recovery = stepped(source.recovery, name, recoverySteps, onStep)
    const begin = async (options) => stepped(await source.begin(options), name, branchSteps, onStep)
    sources[name] = { ...settings, adapter: { open: () => amended(source, { recovery, begin }) } }
  }
  return { ...config, sources }
}
