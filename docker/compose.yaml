# A proxy and three nodes. "Installing" in docs/operations.md says how to use it.

x-server: &server
  build:
    context: ..
    dockerfile: docker/Dockerfile
    args:
      BASE_IMAGE: ${GEOSHARD_BASE_IMAGE:-debian:12-slim}
      DEB_BUILD_OPTIONS: ${DEB_BUILD_OPTIONS:-}
  command: node
  environment: &environment
    GEOSHARD_PASSWORD: ${GEOSHARD_PASSWORD:?choose a password for the user postgres}
  networks: [cluster]
  # As process 1, the server would take the end of any stray process for a crash.
  init: true
  restart: unless-stopped
  # Parallel queries need more than the default.
  shm_size: 1gb
  stop_grace_period: 2m

services:
  proxy:
    <<: *server
    command: proxy
    environment:
      <<: *environment
      GEOSHARD_NODES: n1 n2 n3
    depends_on:
      n1: {condition: service_healthy}
      n2: {condition: service_healthy}
      n3: {condition: service_healthy}
    networks: [cluster, clients]
    ports: ["127.0.0.1:${GEOSHARD_PORT:-5432}:5432"]
    volumes: ["proxy:/var/lib/postgresql"]
  n1:
    <<: *server
    volumes: ["n1:/var/lib/postgresql"]
  n2:
    <<: *server
    volumes: ["n2:/var/lib/postgresql"]
  n3:
    <<: *server
    volumes: ["n3:/var/lib/postgresql"]

networks:
  clients:
  cluster:
    internal: true

volumes:
  proxy:
  n1:
  n2:
  n3:
