import { existsSync } from 'node:fs'
import { homedir } from 'node:os'
import { join } from 'node:path'
import { untilReady } from './ready.ts'

const postgres = (preparedMax) => ({
  image: 'postgres:15',
  port: 5432,
  environment: { POSTGRES_HOST_AUTH_METHOD: 'trust' },
  command: ['postgres', '-c', 'max_connections=200', '-c', `max_prepared_transactions=${preparedMax}`],
  url: (address) => `postgres://postgres@${address}`,
})

const mongo = (...flags) => ({
  image: 'mongo:8.0',
  port: 27017,
  environment: {},
  command: ['mongod', '--bind_ip_all', ...flags],
  // The replica set knows its member by the address inside the container.
  url: (address) => `mongodb://${address}/?directConnection=true`,
})

const recipes = {
  postgres: postgres(200),
  postgresNoPrepare: postgres(0),
  mysql: {
    image: 'mariadb:10.11',
    port: 3306,
    environment: { MARIADB_ALLOW_EMPTY_ROOT_PASSWORD: '1' },
    command: ['mariadbd', '--max-connections=300'],
    url: (address) => `mysql://root@${address}`,
  },
  mysql8: {
    image: 'mysql:8.4',
    port: 3306,
    environment: { MYSQL_ALLOW_EMPTY_PASSWORD: '1' },
    command: ['mysqld', '--max-connections=300'],
    url: (address) => `mysql://root@${address}`,
  },
  mongo: mongo('--replSet=rs0'),
  mongoStandalone: mongo(),
}

const dockerSockets = [
  '/var/run/docker.sock',
  join(homedir(), '.docker/run/docker.sock'),
  join(process.env.XDG_RUNTIME_DIR ?? '/run', 'docker.sock'),
]

export const mayHaveDocker = () => Boolean(process.env.DOCKER_HOST) || dockerSockets.some(existsSync)

export async function startContainer(engine) {
  const { GenericContainer } = await import('testcontainers')
  const { image, port, environment, command, url } = recipes[engine]
  const container = await new GenericContainer(image)
    .withEnvironment(environment)
    .withCommand(command)
    .withExposedPorts(port)
    .start()
  const server = { url: url(`${container.getHost()}:${container.getMappedPort(port)}`), remove: () => container.stop() }
  await untilReady(engine, server.url, { member: `127.0.0.1:${port}` })
  return server
}
