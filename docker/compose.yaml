# `make docker` runs this as the calling user. See docs/docker.md.
name: basix-hm

services:
  demos:
    image: basix-hm:${TARGET:-conda}
    pull_policy: build
    build:
      context: ..
      dockerfile: docker/Dockerfile
      target: ${TARGET:-conda}
    user: ${OWNER:-1000:1000}
    environment:
      RANKS: ${RANKS:-2}
    # Ranks talk through shared memory, of which Docker gives only 64 MB by default.
    shm_size: ${SHM_SIZE:-2gb}
    # Passes Ctrl-C on, and reaps the ranks.
    init: true
    volumes:
      - type: bind
        source: ../results
        target: /home/fenics/results
        bind:
          # Docker would create it for root.
          create_host_path: false
