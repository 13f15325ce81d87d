/** Where each engine's programs are installed, and how to call them. */
import { spawnSync } from 'node:child_process'
import { existsSync, readdirSync, readFileSync, realpathSync, writeFileSync } from 'node:fs'
import { homedir } from 'node:os'
import { delimiter, dirname, join } from 'node:path'

const debianPostgres = '/usr/lib/postgresql'
/** Where the scripts in .ci put what Debian lacks. */
export const cache = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'entente')

const folders = [
  ...process.env.PATH.split(delimiter),
  ...(existsSync(debianPostgres) ? readdirSync(debianPostgres) : [])
    .sort((a, b) => Number(b) - Number(a))
    .map((version) => join(debianPostgres, version, 'bin')),
  '/usr/sbin',
  join(cache, 'mongodb/bin'),
]

const locate = (name) => folders.map((folder) => join(folder, name)).find(existsSync)

const setpriv = locate('setpriv')

/** The command, such that Linux ends it if this process is killed before it can clean up. */
export const boundToParent = (command) => (setpriv ? [setpriv, '--pdeathsig=KILL', ...command] : command)

function postgres(preparedMax, initdb = locate('initdb')) {
  if (!initdb || !existsSync(initdb)) return undefined
  // A linguistic order, as most installations have, shows any text that is not compared by code point.
  const locale = ['--encoding=UTF8', '--locale=C.UTF-8', '--locale-provider=icu', '--icu-locale=en-US']
  const settings = [
    'listen_addresses=127.0.0.1',
    'unix_socket_directories=',
    'max_connections=200',
    // Files in the data folder. By default they are in /dev/shm, where a killed server leaves them.
    'dynamic_shared_memory_type=mmap',
    `max_prepared_transactions=${preparedMax}`,
  ].flatMap((setting) => ['-c', setting])
  // PostgreSQL refuses to run as root, and no other user may be able to read root's cache folder. In a user namespace
  // root keeps its own files, under another user id.
  const isPrivate = process.getuid() === 0 && initdb.startsWith(homedir())
  const prefix = isPrivate ? ['unshare', '--user', '--map-user=1000'] : []
  return {
    refusesRoot: !isPrivate,
    url: (port) => `postgres://postgres@127.0.0.1:${port}`,
    create: (data, { primary }) =>
      primary
        ? [
            ...prefix,
            join(dirname(realpathSync(initdb)), 'pg_basebackup'),
            '-d',
            primary,
            '-D',
            data,
            '-R',
            '--checkpoint=fast',
            '--no-sync',
          ]
        : [...prefix, initdb, '-D', data, '--username=postgres', '--auth=trust', '--no-sync', ...locale],
    serve: (data, port) => [...prefix, join(dirname(initdb), 'postgres'), '-D', data, '-p', `${port}`, ...settings],
    release: releaseSegment,
  }
}

/** A killed PostgreSQL leaves one segment of System V shared memory, which the seventh line of its lock file names. */
function releaseSegment(data) {
  const lockFile = join(data, 'postmaster.pid')
  if (!existsSync(lockFile)) return
  const [_key, id] = readFileSync(lockFile, 'utf8').split('\n')[6]?.match(/\d+/g) ?? []
  if (id) spawnSync('ipcrm', ['-m', id])
}

/** In front of every database of the server at the URL `target`, for that URL's user. */
function pgbouncer() {
  const program = locate('pgbouncer')
  if (!program) return undefined
  return {
    refusesRoot: true,
    url: (port, { target }) => Object.assign(new URL(target), { host: `127.0.0.1:${port}` }).href,
    serve(data, port, { target, settings }) {
      const { hostname, port: targetPort, username, password } = new URL(target)
      const [file, users] = [join(data, 'pgbouncer.ini'), join(data, 'users')]
      const own = {
        listen_addr: '127.0.0.1',
        listen_port: port,
        unix_socket_dir: '',
        auth_type: 'trust',
        auth_file: users,
      }
      const lines = Object.entries({ ...own, ...settings }).map(([name, value]) => `${name} = ${value}`)
      writeFileSync(users, decodeURIComponent(`"${username}" "${password}"\n`))
      writeFileSync(
        file,
        ['[databases]', `* = host=${hostname} port=${targetPort || 5432}`, '[pgbouncer]', ...lines].join('\n'),
      )
      return [program, file]
    },
  }
}

function mysqlFamily(server, create, ...flags) {
  // A server that starts deletes the temporary tables in its tmpdir, whichever server made them.
  const common = (data) => [
    '--no-defaults',
    `--datadir=${data}`,
    `--tmpdir=${dirname(data)}`,
    ...(process.getuid() === 0 ? ['--user=root'] : []),
  ]
  return {
    url: (port) => `mysql://root@127.0.0.1:${port}`,
    create: (data) => create([...common(data), ...flags]),
    serve: (data, port) => [
      server,
      ...common(data),
      ...flags,
      '--bind-address=127.0.0.1',
      `--port=${port}`,
      `--socket=${join(data, 'socket')}`,
      '--max-connections=300',
      '--character-set-server=utf8mb4',
    ],
  }
}

function mariadb() {
  const [server, installer] = [locate('mariadbd'), locate('mariadb-install-db')]
  if (!server || !installer) return undefined
  const create = (flags) => [installer, ...flags, '--auth-root-authentication-method=normal', '--skip-test-db']
  return mysqlFamily(server, create, '--innodb-log-file-size=32M')
}

/** One node. It listens for the others at `clusterPort`, and joins the one at `seedPort`, or else starts a cluster. */
function galera() {
  const [base, provider] = [mariadb(), '/usr/lib/galera/libgalera_smm.so']
  if (!base || !existsSync(provider)) return undefined
  function serve(data, port, { clusterPort, transferPort, seedPort }) {
    const listening = `gmcast.listen_addr=tcp://127.0.0.1:${clusterPort};ist.recv_addr=127.0.0.1:${transferPort}`
    return [
      // For the script wsrep_sst_copy, which is beside this file.
      ...['env', `PATH=${import.meta.dirname}${delimiter}${process.env.PATH}`],
      ...base.serve(data, port),
      '--binlog-format=row',
      '--innodb-autoinc-lock-mode=2',
      '--wsrep-on',
      `--wsrep-provider=${provider}`,
      `--wsrep-provider-options=${listening};gcache.size=8M`,
      `--wsrep-node-address=127.0.0.1:${clusterPort}`,
      `--wsrep-cluster-address=gcomm://${seedPort ? `127.0.0.1:${seedPort}` : ''}`,
      '--wsrep-sst-method=copy',
    ]
  }
  return { ...base, serve }
}

function mysql8() {
  const server = join(cache, 'mysql/bin/mysqld')
  if (!existsSync(server)) return undefined
  return mysqlFamily(server, (flags) => [server, ...flags, '--initialize-insecure'], '--mysqlx=off')
}

function mongod(...flags) {
  const server = locate('mongod')
  if (!server) return undefined
  const common = ['--bind_ip=127.0.0.1', '--nounixsocket', '--wiredTigerCacheSizeGB=0.5', ...flags]
  return {
    url: (port) => `mongodb://127.0.0.1:${port}`,
    serve: (data, port) => [server, `--dbpath=${data}`, `--port=${port}`, ...common],
  }
}

/** `undefined` for an engine that is not installed. */
export const programs = {
  postgres: postgres(200),
  postgresNoPrepare: postgres(0),
  postgres18: postgres(200, join(cache, 'postgres18/bin/initdb')),
  pgbouncer: pgbouncer(),
  mysql: process.env.ENTENTE_TEST_MYSQL === '8' ? mysql8() : mariadb(),
  mysql8: mysql8(),
  galera: galera(),
  mongo: mongod('--replSet=rs0'),
  mongoStandalone: mongod(),
}
