/** Projects outside the checkout that have the package installed. */
import { execFile } from 'node:child_process'
import { chmodSync, cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { delimiter, dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { scratchFolder, serverVariables } from '../support/databases.ts'

export const checkout = fileURLToPath(new URL('../..', import.meta.url))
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

function link(target, path) {
  mkdirSync(dirname(path), { recursive: true })
  symlinkSync(target, path)
}

export function emptyProject() {
  const folder = scratchFolder()
  writeFileSync(join(folder, 'package.json'), '{ "type": "module", "private": true }')
  return folder
}

/**
 * What an install leaves, without a registry: a fresh build, the files that package.json lists, and links to the
 * dependencies that it declares. Each call of the answer makes another project with them.
 */
export async function layOut() {
  const modules = join(scratchFolder(), 'node_modules')
  const home = join(modules, 'entente-db')
  const { files, dependencies, bin } = JSON.parse(readFileSync(join(checkout, 'package.json'), 'utf8'))
  for (const name of ['package.json', ...files.filter((name) => name !== 'dist')]) {
    cpSync(join(checkout, name), join(home, name), { recursive: true })
  }
  await succeed(checkout, `'${tool('tsc')}' -p tsconfig.build.json --noCheck --outDir '${join(home, 'dist')}'`)
  await succeed(checkout, `npm run build:console -- --outdir='${join(home, 'dist/src/console/page')}'`)
  for (const name of [...Object.keys(dependencies), '@types/node']) {
    link(join(checkout, 'node_modules', name), join(modules, name))
  }
  chmodSync(join(home, bin.entente), 0o755)
  link(join(home, bin.entente), join(modules, '.bin/entente'))
  return () => {
    const folder = emptyProject()
    link(modules, join(folder, 'node_modules'))
    return folder
  }
}

/** The compiler's complaints about these files, under the settings that a careful user has. */
export async function complaintsAbout(folder, ...files) {
  const compilerOptions = {
    module: 'nodenext',
    target: 'es2023',
    types: ['node'],
    strict: true,
    noEmit: true,
    allowImportingTsExtensions: true,
  }
  writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify({ compilerOptions, files }))
  const { output } = await shell(folder, `'${tool('tsc')}' --pretty false`)
  return output.split('\n').filter((line) => /^\S/.test(line))
}
