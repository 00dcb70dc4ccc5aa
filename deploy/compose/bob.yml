# Bob's site alone, from the folder that `keymend init` wrote. See docs/deployment.md.
name: keymend-bob

x-service: &service
  image: keymend:local
  pull_policy: never # it is built here, and a registry's would be a stranger's
  user: ${OWNER:?the user and group that own the site folder, such as 1000:1000}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

x-cluster-member: &cluster-member
  <<: *service
  profiles: [dask]
  networks: [cluster]
  volumes:
    - ${SITE}/cluster:/cluster:ro

services:
  bob:
    <<: *service
    build: ../.. # the one image of all services
    command: [keymend, bob, --config, /site/keymend.toml]
    environment:
      KEYMEND_NODE_LISTEN: 0.0.0.0:7442
      KEYMEND_METRICS_LISTEN: 0.0.0.0:7444
      KEYMEND_ETSI_LISTEN: # passed on, if it is set; 0.0.0.0:7452 serves applications
      KEYMEND_DASK_SCHEDULER: # passed on, if it is set
    networks: [default, cluster]
    ports:
      - 127.0.0.1:7442:7442
      - 127.0.0.1:7444:7444
      - 127.0.0.1:7452:7452
    volumes:
      - ${SITE:?the full path of the site folder}:/site:ro
      - ${SITE}/state:/site/state
    stop_grace_period: 15s
    healthcheck:
      test: [CMD, keymend, status, --config, /site/keymend.toml]
      interval: 10s
      timeout: 15s
      start_period: 30s

  scheduler:
    <<: *cluster-member
    command: [keymend, cluster, scheduler, --credentials, /cluster, --listen, "scheduler:7445"]

  worker:
    <<: *cluster-member
    command: [keymend, cluster, worker, --credentials, /cluster, --scheduler, "scheduler:7445"]

networks:
  cluster:
    internal: true
