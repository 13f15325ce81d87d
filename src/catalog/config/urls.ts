import { type ConfigPath, ConfigProblem } from './problem.ts'

export type Environment = Readonly<Record<string, string | undefined>>

/** Fills in `${NAME}` and `${NAME:-fallback}`. A variable that is empty counts as unset. */
export function fillIn(template: string, environment: Environment, path: ConfigPath): string {
  return template.replace(/\$\{([A-Za-z_]\w*)(?::-([^}]*))?\}/g, (_, name: string, fallback: string | undefined) => {
    const value = (Object.hasOwn(environment, name) && environment[name]) || fallback
    if (value === undefined)
      throw new ConfigProblem(path, `the variable ${name} is not set, in the environment or in .env`)
    return value
  })
}

/** The URL with its variables filled in, its scheme in lower case and its password escaped. No error quotes it. */
export function readSourceUrl(template: string, environment: Environment, path: ConfigPath): string {
  const url = fillIn(template, environment, path).trim()
  const [, scheme, rest = ''] = /^([a-z][a-z0-9+.-]+):(.*)$/is.exec(url) ?? []
  if (!scheme)
    throw new ConfigProblem(path, 'a URL starts with its scheme, as in postgres://host/database or sqlite:./file.db')
  return `${scheme.toLowerCase()}:${withEscapedPassword(rest)}`
}

/** A URL whose only "@" after the host is in an option, as in `//host:5432/db?user=me@example.com`. */
const hostThenOptions =
  /^\/\/(?:[^/?#@]*@)?(?:(?:[\w.%-]+|\[[\da-f:]+\])(?::\d+)?,?)?(?:,[\w.-]+(?::\d+)?)*(?:\/[^?@]*)?\?[\w.-]+=/i

/** People paste passwords as they are, with "@", "/", "#" or "%" in them. */
function withEscapedPassword(rest: string): string {
  const [, user, password, place] = /^\/\/([^:/?#[]*):(.*)@([^@]*)$/s.exec(rest) ?? []
  if (password === undefined || /^\/\/[a-z]:[/\\]/i.test(rest)) return rest
  const options = hostThenOptions.exec(rest)?.[0]
  if (options && rest.includes('@', options.length)) return withEscapedPassword(options) + rest.slice(options.length)
  return `//${escaped(user ?? '')}:${escaped(password)}@${place}`
}

function escaped(text: string): string {
  try {
    return encodeURIComponent(decodeURIComponent(text))
  } catch {
    return encodeURIComponent(text)
  }
}
