# `docker compose up` keeps stations/*/beam.json current until it is stopped. The roles are as
# `cobeam deploy` writes them. Only `setup` and `walkers` are this example's own.

x-role: &role
  image: cobeam:for-${COMPOSE_PROJECT_NAME:-compose}
  pull_policy: never
  init: true
  restart: unless-stopped
  logging: {driver: json-file, options: {max-size: 3m}}
  stop_grace_period: 30s
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  depends_on:
    setup: {condition: service_completed_successfully}

services:
  # The only root. It deploys the city, and puts a new key and a station's own row into each volume.
  setup:
    image: cobeam:for-${COMPOSE_PROJECT_NAME:-compose}
    pull_policy: build
    build:
      context: "../.."
      dockerfile: "cobeam/deploy/Dockerfile"
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.12-slim}
        PACKAGES: "scipy>=1.13"
    user: "0:0"
    network_mode: none
    entrypoint: [sh, -c]
    command:
      - >-
        python -P -m cobeam deploy /city.toml --continuous --algorithm hub --utility geometric
        --out / > /dev/null && python -P -m cobeam setup
    volumes:
      - ./docker-compose.yml:/owner:ro,z
      - ./results:/results:z
      - ./stations:/stations:z
      - coordinator:/volumes/coordinator
      - station-0:/volumes/station-0
      - station-1:/volumes/station-1
      - station-2:/volumes/station-2
      - "./city.toml:/city.toml:ro,z"

  station-0:
    <<: *role
    command: ["agent", "/role", "--files", "/files"]
    volumes: ["station-0:/role", "./stations/station-0:/files:z"]
    healthcheck:
      test: ["CMD", "python", "-S", "-c", "import json, sys, time; sys.exit(json.load(open(sys.argv[1]))['valid_until'] < time.time())", "/files/beam.json"]
      interval: 10s
      retries: 2
      start_period: 60s

  station-1:
    <<: *role
    command: ["agent", "/role", "--files", "/files"]
    volumes: ["station-1:/role", "./stations/station-1:/files:z"]
    healthcheck:
      test: ["CMD", "python", "-S", "-c", "import json, sys, time; sys.exit(json.load(open(sys.argv[1]))['valid_until'] < time.time())", "/files/beam.json"]
      interval: 10s
      retries: 2
      start_period: 60s

  station-2:
    <<: *role
    command: ["agent", "/role", "--files", "/files"]
    volumes: ["station-2:/role", "./stations/station-2:/files:z"]
    healthcheck:
      test: ["CMD", "python", "-S", "-c", "import json, sys, time; sys.exit(json.load(open(sys.argv[1]))['valid_until'] < time.time())", "/files/beam.json"]
      interval: 10s
      retries: 2
      start_period: 60s

  # It stands for the stations' channel estimators, and gives each a new row every second.
  walkers:
    <<: *role
    network_mode: none
    command: ["feed", "/stations", "/city.toml", "--period-ms", "1000"]
    volumes: ["./stations:/stations:z", "./city.toml:/city.toml:ro,z"]

  coordinator:
    <<: *role
    command: ["coordinator", "/role", "--out", "/results/epoch.json", "--monitor", "0.0.0.0:8400"]
    volumes: ["coordinator:/role", "./results:/results:z"]
    healthcheck:
      test: ["CMD", "python", "-S", "-c", "import json, sys, time; sys.exit(json.load(open(sys.argv[1]))['valid_until'] < time.time())", "/results/epoch.json"]
      interval: 10s
      retries: 2
      start_period: 60s
    ports: ["127.0.0.1:${MONITOR_PORT:-8400}:8400"]
    environment: {COBEAM_MONITOR_ON_LOOPBACK: "1"}
    networks: [default, "${MONITOR_NETWORK:-monitor}"]
    # Started last, it is stopped first, and so can collect the beams after Ctrl-C.
    depends_on:
      setup: {condition: service_completed_successfully}
      station-0: {condition: service_started}
      station-1: {condition: service_started}
      station-2: {condition: service_started}

networks:
  default:
    internal: true
  # Docker publishes no port of an internal network. Without masquerading, nothing is translated
  # on its way out of this one.
  monitor:
    driver_opts: {com.docker.network.bridge.enable_ip_masquerade: "false"}
  # Podman refuses that option. MONITOR_NETWORK=routed does without it, and so has a way out.
  routed:

volumes:
  coordinator:
  station-0:
  station-1:
  station-2:
