/** The environment variable that holds each server's URL, which names no database. */
export const serverVariables = {
  postgres: 'POSTGRES_URL',
  postgresNoPrepare: 'POSTGRES_NO_PREPARE_URL',
  mysql: 'MYSQL_URL',
  mysql8: 'MYSQL8_URL',
  mongo: 'MONGO_URL',
  mongoStandalone: 'MONGO_STANDALONE_URL',
}
