/** Projects outside the checkout that have the package installed. */
import { execFile } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { builtModules, checkout, link } from '../support/built.ts'
import { scratchFolder, serverVariables } from '../support/databases.ts'

export const tool = (name) => join(checkout, 'node_modules/.bin', name)

/** As in a user's terminal, where no test server is known. */
export const environmentIn = (folder) => ({
  ...process.env,
  ...Object.fromEntries(Object.values(serverVariables).map((name) => [name, ''])),
  PATH: [join(folder, 'node_modules/.bin'), process.env.PATH].join(delimiter),
  FORCE_COLOR: undefined,
})

/** Answers the exit code, and all that was printed. */
export const shell = (folder, line) =>
  new Promise((resolve) => {
    execFile('sh', ['-c', `exec 2>&1; ${line}`], { cwd: folder, env: environmentIn(folder) }, (error, output) =>
      resolve({ code: error?.code ?? 0, output }),
    )
  })

/** Answers what was printed, and throws that if the command fails. */
export async function succeed(folder, line) {
  const { code, output } = await shell(folder, line)
  if (code !== 0) throw new Error(`${line} ended with ${code}:\n${output}`)
  return output
}

export function emptyProject() {
  const folder = scratchFolder()
  writeFileSync(join(folder, 'package.json'), '{ "type": "module", "private": true }')
  return folder
}

/** A project with the package that the tests run. */
export function projectWithPackage() {
  const folder = emptyProject()
  link(builtModules(), join(folder, 'node_modules'))
  return folder
}

/** The compiler's complaints about these files, under the strict settings that `tsc --init` writes. */
export async function complaintsAbout(folder, ...files) {
  const compilerOptions = {
    module: 'nodenext',
    target: 'es2023',
    types: ['node'],
    strict: true,
    exactOptionalPropertyTypes: true,
    declaration: true,
    noEmit: true,
    allowImportingTsExtensions: true,
  }
  writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify({ compilerOptions, files }))
  const { output } = await shell(folder, `'${tool('tsc')}' --pretty false`)
  return output.split('\n').filter((line) => /^\S/.test(line))
}
