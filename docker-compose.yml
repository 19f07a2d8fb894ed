# Written by cobeam deploy. `docker compose up` makes one run, and leaves results/result.json.

x-role: &role
  image: cobeam:for-${COMPOSE_PROJECT_NAME:-compose}
  pull_policy: never
  init: true
  # A role that crashes resumes. One whose run has ended only repeats how it ended.
  restart: on-failure:3
  stop_grace_period: 30s
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  depends_on:
    setup: {condition: service_completed_successfully}

services:
  # The only root. It puts a new key, and a station's own row, into each role's volume.
  setup:
    image: cobeam:for-${COMPOSE_PROJECT_NAME:-compose}
    pull_policy: build
    build:
      context: "."
      dockerfile: "cobeam/deploy/Dockerfile"
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.12-slim}
        PACKAGES: "scipy>=1.13"
    user: "0:0"
    network_mode: none
    command: ["setup", "/volumes", "--results", "/results", "--owner", "/owner", "--stations", "/stations"]
    volumes:
      - ./docker-compose.yml:/owner:ro,z
      - ./results:/results:z
      - ./stations:/stations:z
      - coordinator:/volumes/coordinator
      - station-0:/volumes/station-0
      - station-1:/volumes/station-1
      - station-2:/volumes/station-2

  station-0:
    <<: *role
    command: ["agent", "/role", "--files", "/files"]
    volumes: ["station-0:/role", "./stations/station-0:/files:z"]

  station-1:
    <<: *role
    command: ["agent", "/role", "--files", "/files"]
    volumes: ["station-1:/role", "./stations/station-1:/files:z"]

  station-2:
    <<: *role
    command: ["agent", "/role", "--files", "/files"]
    volumes: ["station-2:/role", "./stations/station-2:/files:z"]

  coordinator:
    <<: *role
    command: ["coordinator", "/role", "--out", "/results/result.json"]
    volumes: ["coordinator:/role", "./results:/results:z"]
    # Started last, it is stopped first, and so can collect the beams after Ctrl-C.
    depends_on:
      setup: {condition: service_completed_successfully}
      station-0: {condition: service_started}
      station-1: {condition: service_started}
      station-2: {condition: service_started}

networks:
  default:
    internal: true

volumes:
  coordinator:
  station-0:
  station-1:
  station-2:
