/** Makes the URLs of a command line fit for a file that will be shared. */
import { isAbsolute, relative, resolve, sep } from 'node:path'
import { type Environment, readSourceUrl } from '../../catalog/index.ts'

const variable = /\$\{[A-Za-z_]\w*(?::-[^}]*)?\}/g
/** After the user's name, or in an option. */
const passwords = /(?<=^[^:]+:\/\/[^:/?#]*:)[^@/?#]+(?=@)|(?<=[?&]\w*password=)[^&]+/gi

export class UrlWriter {
  /** What `.env` must gain. */
  readonly secrets = new Map<string, string>()

  constructor(
    private readonly environment: Environment,
    /** The federation file's. */
    private readonly folder: string,
  ) {}

  /** The URL with its passwords as variables, and its relative path starting at the file's folder. */
  template(source: string, given: string): string {
    if (given.trim().startsWith('${')) return given
    // Variables stand aside meanwhile, or they would be escaped like a password.
    const variables: string[] = []
    const masked = given.replace(variable, (text) => `~variable${variables.push(text) - 1}~`)
    const url = readSourceUrl(masked, {}, ['sources', source, 'url']).replace(passwords, (password) =>
      password.includes('~variable') ? password : `\${${this.#keep(source, password)}}`,
    )
    return this.#rebased(url).replace(/~variable(\d+)~/g, (_, index: string) => variables[Number(index)] ?? '')
  }

  /** Answers with the variable's name: one that is unset, or has this value already. */
  #keep(source: string, password: string): string {
    // These mean something in `.env`, and nothing more in a URL than their escapes do.
    const value = password.replace(/['"`#$\\\s]/g, (char) => (char === "'" ? '%27' : encodeURIComponent(char)))
    const stem = `${source.toUpperCase().replace(/\W/g, '_')}_PASSWORD`
    for (let count = 1; ; count++) {
      const name = count === 1 ? stem : `${stem}_${count}`
      const present = this.secrets.get(name) ?? this.environment[name]
      if (present === undefined) this.secrets.set(name, value)
      if (present === undefined || present === value) return name
    }
  }

  #rebased(url: string): string {
    const [, path] = /^sqlite:(?:\/\/)?(.+)$/s.exec(url) ?? []
    if (!path || isAbsolute(path) || path.startsWith('~variable') || this.folder === resolve()) return url
    return `sqlite:${relative(this.folder, path).replaceAll(sep, '/')}`
  }
}
