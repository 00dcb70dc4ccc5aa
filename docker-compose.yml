# Both sites on one host; deploy/compose has each alone. See docs/deployment.md.
# docker compose up                     makes credentials once, then starts both daemons
# docker compose --profile nodes up     also runs two example nodes, which put keys in the key stores
# KEYMEND_DASK_SCHEDULER=scheduler:7445 docker compose --profile dask up     has Dask workers decode
name: keymend

x-service: &service
  image: keymend:local
  pull_policy: never # it is built here, and a registry's would be a stranger's
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-daemon: &daemon
  <<: *service
  restart: unless-stopped
  stop_grace_period: 15s
  depends_on:
    init:
      condition: service_completed_successfully
  healthcheck:
    test: [CMD, keymend, status, --config, /site/keymend.toml]
    interval: 10s
    timeout: 15s
    start_period: 30s

x-cluster-member: &cluster-member
  <<: *service
  profiles: [dask]
  restart: unless-stopped
  networks: [cluster]
  volumes:
    - bob-cluster:/cluster:ro
  depends_on:
    init:
      condition: service_completed_successfully

services:
  init:
    <<: *service
    build: . # the one image of all services
    command: [keymend, init, /sites, --alice-host, alice, --bob-host, bob, --if-missing]
    network_mode: none
    volumes:
      - alice-site:/sites/alice
      - alice-state:/sites/alice/state
      - alice-node:/sites/alice/node
      - bob-site:/sites/bob
      - bob-state:/sites/bob/state
      - bob-node:/sites/bob/node
      - bob-cluster:/sites/bob/cluster

  alice:
    <<: *daemon
    command: [keymend, alice, --config, /site/keymend.toml]
    environment:
      KEYMEND_NODE_LISTEN: 0.0.0.0:7441
      KEYMEND_METRICS_LISTEN: 0.0.0.0:7443
      KEYMEND_ETSI_LISTEN: 0.0.0.0:7451
      KEYMEND_WEGMAN_CARTER: "true"
    ports:
      - 127.0.0.1:7441:7441
      - 127.0.0.1:7443:7443
      - 127.0.0.1:7451:7451
    volumes:
      - alice-site:/site:ro
      - alice-state:/site/state
      - alice-node:/site/node:ro

  bob:
    <<: *daemon
    command: [keymend, bob, --config, /site/keymend.toml]
    environment:
      KEYMEND_NODE_LISTEN: 0.0.0.0:7442
      KEYMEND_METRICS_LISTEN: 0.0.0.0:7444
      KEYMEND_ETSI_LISTEN: 0.0.0.0:7452
      KEYMEND_WEGMAN_CARTER: "true"
      KEYMEND_DASK_SCHEDULER: # passed on, if it is set
    networks: [default, cluster]
    ports:
      - 127.0.0.1:7442:7442
      - 127.0.0.1:7444:7444
      - 127.0.0.1:7452:7452
    volumes:
      - bob-site:/site:ro
      - bob-state:/site/state
      - bob-node:/site/node:ro
      - bob-cluster:/site/cluster:ro

  scheduler:
    <<: *cluster-member
    command: [keymend, cluster, scheduler, --credentials, /cluster, --listen, "scheduler:7445"]

  worker:
    <<: *cluster-member
    command: [keymend, cluster, worker, --credentials, /cluster, --scheduler, "scheduler:7445"]
    deploy:
      replicas: 2

  alice-node:
    <<: *service
    profiles: [nodes]
    command: [python, /opt/keymend/examples/feed.py, /node/keymend.toml, "alice-node:7450"]
    environment:
      KEYMEND_NODE_ADDRESS: alice:7441
    volumes:
      - alice-node:/node:ro
    depends_on:
      alice:
        condition: service_healthy

  bob-node:
    <<: *service
    profiles: [nodes]
    command: [python, /opt/keymend/examples/feed.py, /node/keymend.toml, "alice-node:7450"]
    environment:
      KEYMEND_NODE_ADDRESS: bob:7442
    volumes:
      - bob-node:/node:ro
    depends_on:
      bob:
        condition: service_healthy

networks:
  cluster:
    internal: true

volumes:
  alice-site:
  alice-state:
  alice-node:
  bob-site:
  bob-state:
  bob-node:
  bob-cluster:
