# make .env && docker compose up --detach --build --scale worker=4
name: cohortq

x-cohortq: &cohortq
  image: cohortq:local  # `migrate` builds it for all, so that `cli` never runs an older one
  pull_policy: never
  init: true
  environment: &settings
    COHORTQ_DATABASE_URL: postgresql://cohortq@postgres:5432/cohortq
    PGPASSWORD: ${POSTGRES_PASSWORD:?run make .env}
    COHORTQ_BROKER_URL: redis://:${REDIS_PASSWORD:?run make .env}@redis:6379/0
  depends_on:
    migrate: { condition: service_completed_successfully }
    redis: { condition: service_healthy }

x-checks: &checks
  interval: 15s
  timeout: 10s
  retries: 4
  start_period: 30s

services:
  postgres:
    image: postgres:16
    restart: unless-stopped
    environment:
      POSTGRES_USER: cohortq
      POSTGRES_DB: cohortq
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?run make .env}
    ports: ["127.0.0.1:5432:5432"]
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      <<: *checks
      interval: 3s
      test: [CMD, pg_isready, --host=127.0.0.1, --port=5432, --username=cohortq, --dbname=cohortq]

  # Redis keeps nothing on disk: the reconciler refills it from the database.
  redis:
    image: redis:8
    restart: unless-stopped
    command: [redis-server, --port, "6379", --save, "", --requirepass, "${REDIS_PASSWORD:?run make .env}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?run make .env}
    ports: ["127.0.0.1:6379:6379"]
    healthcheck:
      <<: *checks
      interval: 3s
      test: [CMD-SHELL, "redis-cli -p 6379 ping | grep -q PONG"]

  migrate:
    <<: *cohortq
    build: .
    pull_policy: build
    command: [db, upgrade]
    depends_on:
      postgres: { condition: service_healthy }

  reconciler:
    <<: *cohortq
    restart: unless-stopped
    command: [reconciler]
    healthcheck:
      <<: *checks
      test: [CMD, cohortq, health, reconciler]

  worker:
    <<: *cohortq
    restart: unless-stopped
    command: [worker, --workers=1]
    stop_grace_period: 60s
    volumes: ["compiled:/home/cohortq/.cache"]
    healthcheck:
      <<: *checks
      test: [CMD, cohortq, health, worker]

  flower:
    <<: *cohortq
    restart: unless-stopped
    command: [flower, --address=0.0.0.0, --port=5555]
    environment:
      <<: *settings
      COHORTQ_FLOWER_LOGIN: ${FLOWER_LOGIN:?run make .env}
    ports: ["127.0.0.1:5555:5555"]
    healthcheck:
      <<: *checks
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:5555/healthcheck', timeout=5)"]

  # docker compose run --rm cli submit demo/nhefs.toml
  cli:
    <<: *cohortq
    profiles: [cli]
    user: ${CLI_USER:-10001}  # yours, so that it can write reports beside your files
    environment:
      <<: *settings
      COHORTQ_USER: ${USER:-}
      HOME: /tmp
      COHORTQ_HOME: /tmp/.cohortq
    working_dir: /studies
    volumes: ["${STUDIES:-.}:/studies"]

volumes:
  database:
  compiled:
