# Three nodes on PostgreSQL. Put the three secrets in docker/.env (see docs/install.md), then:
#   docker compose -f docker/compose.cluster.yaml up --build
name: relaymeter-cluster

x-settings: &settings
  RELAYMETER_DATABASE_URL: postgres://relaymeter:${POSTGRES_PASSWORD:?set it in docker/.env}@postgres/relaymeter
  RELAYMETER_SECRET_KEY: ${RELAYMETER_SECRET_KEY:?set it in docker/.env}
  RELAYMETER_ADMIN_TOKEN: ${RELAYMETER_ADMIN_TOKEN:?set it in docker/.env}
  RELAYMETER_INGEST_LISTEN: 0.0.0.0:1935

x-node: &node
  build:
    context: ..
    dockerfile: docker/Dockerfile
  depends_on:
    postgres:
      condition: service_healthy
  # The rest of each node's data folder is a cache, on an anonymous volume of its own.
  volumes:
    - files:/var/lib/relaymeter/files
    - exports:/var/lib/relaymeter/exports
    - media:/var/lib/relaymeter/media
    - plans:/var/lib/relaymeter/plans
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  stop_grace_period: 30s

services:
  postgres:
    image: docker.io/library/postgres:15
    environment:
      POSTGRES_USER: relaymeter
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in docker/.env}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, since the server that sets up a new database listens only on its socket.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=relaymeter]
      interval: 2s
      retries: 30
    restart: unless-stopped

  node-1:
    <<: *node
    environment: {<<: *settings, RELAYMETER_NODE_ID: node-1}
    ports: ["127.0.0.1:8081:8080", "127.0.0.1:19351:1935"]

  node-2:
    <<: *node
    environment: {<<: *settings, RELAYMETER_NODE_ID: node-2}
    ports: ["127.0.0.1:8082:8080", "127.0.0.1:19352:1935"]

  node-3:
    <<: *node
    environment: {<<: *settings, RELAYMETER_NODE_ID: node-3}
    ports: ["127.0.0.1:8083:8080", "127.0.0.1:19353:1935"]

volumes:
  postgres:
  files:
  exports:
  media:
  plans:
