# The sample federation on PostgreSQL, MySQL and MongoDB:
#
#   ENTENTE_ADMIN_SECRET=<a long random text> docker compose up --build
#
# With `--profile gateways` before `up`, a second gateway serves it on port 4001.
# With `--profile trino`, a Trino runs `query @distributed`.
#
# Only Entente's ports are published, on loopback. The databases' passwords are for this sample alone.
name: entente

services:
  postgres:
    image: postgres:15
    # PostgreSQL ships with prepared transactions off, and two-phase commit needs them.
    command: [postgres, -c, max_prepared_transactions=100]
    environment:
      POSTGRES_PASSWORD: sample
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck: &healthcheck
      test: [CMD, pg_isready, --host=127.0.0.1]
      interval: 2s
      timeout: 10s
      retries: 60

  mysql:
    image: mysql:8.4
    environment:
      MYSQL_ROOT_PASSWORD: sample
    volumes:
      - mysql:/var/lib/mysql
    healthcheck:
      <<: *healthcheck
      test: [CMD, mysqladmin, ping, --host=127.0.0.1, --password=sample]

  mongo:
    image: mongo:8.0
    # Only a replica set has transactions. The health check founds one, with this server as its only member.
    command: [mongod, --replSet=rs0, --bind_ip_all]
    volumes:
      - mongo:/data/db
    healthcheck:
      <<: *healthcheck
      test:
        - CMD
        - mongosh
        - --quiet
        - --eval
        - |
          try { rs.status() } catch { rs.initiate({ _id: 'rs0', members: [{ _id: 0, host: 'mongo:27017' }] }) }
          quit(db.hello().isWritablePrimary ? 0 : 1)

  entente: &gateway
    build: .
    command: [demo, --host, 0.0.0.0]
    init: true
    environment:
      POSTGRES_URL: postgres://postgres:sample@postgres:5432
      MYSQL_URL: mysql://root:sample@mysql:3306?allowPublicKeyRetrieval=true
      MONGO_URL: mongodb://mongo:27017/?replicaSet=rs0
      # Gateways find each other through a decision log in PostgreSQL.
      ENTENTE_LOG_URL: postgres://postgres:sample@postgres:5432/postgres
      TRINO_URL: http://trino:8080
      ENTENTE_ADMIN_SECRET: ${ENTENTE_ADMIN_SECRET:?choose the secret that requests send as x-entente-admin-secret}
    ports:
      - 127.0.0.1:4000:4000
    depends_on:
      postgres: { condition: service_healthy }
      mysql: { condition: service_healthy }
      mongo: { condition: service_healthy }
    healthcheck:
      <<: *healthcheck
      test: [CMD, node, -e, "fetch('http://127.0.0.1:4000/readyz').then(({ ok }) => process.exit(ok ? 0 : 1))"]

  entente-2:
    <<: *gateway
    profiles: [gateways]
    ports:
      - 127.0.0.1:4001:4000
    # The first one makes the sample's tables.
    depends_on:
      entente: { condition: service_healthy }

  trino-catalogs:
    <<: *gateway
    profiles: [trino]
    command: [trino, catalogs, --config, /opt/entente/federation.config.ts, --out, /data]
    ports: []
    healthcheck: { disable: true }
    volumes:
      - trino:/data
    depends_on:
      entente: { condition: service_healthy }

  # Tells Trino the types of the sample's MongoDB collection.
  trino-collections:
    image: mongo:8.0
    profiles: [trino]
    command:
      - mongoimport
      - --uri=mongodb://mongo:27017/entente_demo?replicaSet=rs0
      - --collection=entente_trino
      - --drop
      - --jsonArray
      - /catalog/crm.collections.json
    volumes:
      - trino:/catalog:ro
    depends_on:
      trino-catalogs: { condition: service_completed_successfully }

  trino:
    image: trinodb/trino:476
    profiles: [trino]
    environment:
      NORTH_PASSWORD: sample
      SOUTH_PASSWORD: sample
    volumes:
      - trino:/etc/trino/catalog:ro
    depends_on:
      trino-collections: { condition: service_completed_successfully }

volumes:
  trino:
  postgres:
  mysql:
  mongo:
