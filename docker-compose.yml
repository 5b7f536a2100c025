# Put POSTGRES_PASSWORD, REDIS_PASSWORD and RULENMF_ADMIN_KEY in .env first: see docs/operations.md.
name: rulenmf

x-image: &image
  build: .
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-rulenmf: &rulenmf
  <<: *image
  env_file:
    - path: rulenmf.env # any other RULENMF_ settings
      required: false
  environment: &environment
    RULENMF_DATABASE_URL: postgresql://rulenmf@postgres:5432/rulenmf
    PGPASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    RULENMF_BROKER_URL: redis://:${REDIS_PASSWORD:?set it in .env}@redis:6379/0

x-after-migration: &after-migration
  migrate:
    condition: service_completed_successfully
  redis:
    condition: service_healthy

services:
  postgres:
    image: postgres:18-bookworm
    restart: unless-stopped
    stop_grace_period: 2m # to write its last checkpoint; Docker's 10 s would kill it and force a recovery
    command: [postgres, --max_connections=200, --max_wal_size=4GB]
    environment:
      POSTGRES_USER: rulenmf
      POSTGRES_DB: rulenmf
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes:
      - postgres:/var/lib/postgresql
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=rulenmf]
      interval: 5s
      retries: 20

  # It holds nothing that Postgres does not, so it keeps nothing on disk.
  redis:
    image: redis:7.4-alpine
    restart: unless-stopped
    command: [redis-server, --save, "", --requirepass, "${REDIS_PASSWORD:?set it in .env}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in .env}
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s
      retries: 20

  migrate:
    <<: *rulenmf
    command: [migrate]
    depends_on:
      postgres:
        condition: service_healthy

  api:
    <<: *rulenmf
    restart: unless-stopped
    command: [api, --host, 0.0.0.0, --port, "8000"]
    environment:
      <<: *environment
      RULENMF_ADMIN_KEY: ${RULENMF_ADMIN_KEY:?set it in .env}
    ports:
      - ${RULENMF_PUBLISH:-127.0.0.1:8000}:8000
    depends_on: *after-migration
    healthcheck:
      test: [CMD, python, -c, "from urllib.request import urlopen; urlopen('http://127.0.0.1:8000/healthz')"]
      interval: 10s
      start_period: 30s

  worker:
    <<: *rulenmf
    restart: unless-stopped
    command: [worker, --alive-file, /tmp/alive]
    depends_on: *after-migration
    healthcheck:
      test: [CMD-SHELL, find /tmp/alive -mmin -1 | grep -q .]
      interval: 10s
      start_period: 60s

  # With `--profile dask`; see docs/atlases.md. These get no secrets, and publish no port.
  dask-scheduler:
    <<: *image
    profiles: [dask]
    restart: unless-stopped
    entrypoint: [dask]
    command: [scheduler, --host, 0.0.0.0, --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:8787"]
    environment:
      DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING: "False"
    healthcheck:
      test: [CMD, python, -c, "from urllib.request import urlopen; urlopen('http://127.0.0.1:8787/health')"]
      interval: 10s

  dask-worker:
    <<: *image
    profiles: [dask]
    restart: unless-stopped
    entrypoint: [dask]
    command: [worker, "tcp://dask-scheduler:8786", --no-dashboard, --dashboard-address, "127.0.0.1:8788"]
    depends_on:
      dask-scheduler:
        condition: service_healthy
    healthcheck:
      test: [CMD, python, -c, "from urllib.request import urlopen; urlopen('http://127.0.0.1:8788/health')"]
      interval: 10s

volumes:
  postgres:
