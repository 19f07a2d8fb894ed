# A backhaul of CELLS containers, on which each scheme runs in turn. See docs/tutorial-compose.md.
#
#   CELLS=7 LINK=dsl ALGORITHMS=sca,central,hub docker compose up

x-variables: &variables
  CELLS: ${CELLS:-3}
  LINK: ${LINK:-fibre}
  UTILITY: ${UTILITY:-geometric}
  ALGORITHMS: ${ALGORITHMS:-}

x-role: &role
  image: cobeam:for-${COMPOSE_PROJECT_NAME:-compose}
  pull_policy: never
  init: true
  stop_grace_period: 30s
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  # The only root, and it has no network. It reads or draws the scenario, passes it to the
  # coordinator, and at the end makes the results yours.
  setup:
    <<: *role
    pull_policy: build
    build:
      context: .
      dockerfile: cobeam/deploy/Dockerfile
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.12-slim}
        PACKAGES: h5py>=3.11 matplotlib>=3.8.4 scipy>=1.13
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER]
    network_mode: none
    command: [containers, setup]
    environment:
      <<: *variables
      ANTENNAS: ${ANTENNAS:-}
      SCENARIO: ${SCENARIO:-}
    healthcheck: {test: test -e /tmp/ready, interval: 2s, start_period: 1h}
    volumes:
      - type: bind
        source: ${SCENARIO:-docker-compose.yml}
        target: /given
        read_only: true
        bind: {create_host_path: false}
      - ./docker-compose.yml:/owner:ro,z
      - ./results:/results:z
      - ./stations:/stations:z
      - scenario:/scenario
      - pipe:/pipe

  # Each gets its own row, and its keys, through a socket in the volume `pipe`.
  station:
    <<: *role
    entrypoint: [python, -P, -m, cobeam.running.relay]
    deploy:
      replicas: ${CELLS:-3}
    volumes: ["pipe:/pipe:ro"]
    depends_on:
      setup: {condition: service_healthy}

  # The launcher, and with it the coordinator and any hub or control centre.
  coordinator:
    <<: *role
    command: [containers, coordinator]
    environment:
      <<: *variables
      MPLCONFIGDIR: /tmp
    volumes: ["scenario:/scenario:ro", "pipe:/pipe", "./results:/results:z", "./stations:/stations:z"]
    # Started last, it is stopped first, and so can collect the beams after Ctrl-C.
    depends_on:
      setup: {condition: service_healthy}
      station: {condition: service_started}

networks:
  default:
    internal: true

volumes:
  scenario:
  pipe:
