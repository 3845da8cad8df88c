# A fourth node. Compose reads a copy named compose.override.yaml without being told to.

services:
  proxy:
    depends_on:
      n4: {condition: service_healthy}
  n4:
    extends: {file: compose.yaml, service: n1}
    volumes: ["n4:/var/lib/postgresql"]

volumes:
  n4:
