# Alice's site alone, from the folder that `keymend init` wrote. See docs/deployment.md.
name: keymend-alice

services:
  alice:
    image: keymend:local
    pull_policy: never # it is built here, and a registry's would be a stranger's
    build: ../..
    command: [keymend, alice, --config, /site/keymend.toml]
    user: ${OWNER:?the user and group that own the site folder, such as 1000:1000}
    environment:
      KEYMEND_PEER_LISTEN: 0.0.0.0:7440
      KEYMEND_NODE_LISTEN: 0.0.0.0:7441
      KEYMEND_METRICS_LISTEN: 0.0.0.0:7443
      KEYMEND_ETSI_LISTEN: # passed on, if it is set; 0.0.0.0:7451 serves applications
    ports:
      - 7440:7440
      - 127.0.0.1:7441:7441
      - 127.0.0.1:7443:7443
      - 127.0.0.1:7451:7451
    volumes:
      - ${SITE:?the full path of the site folder}:/site:ro
      - ${SITE}/state:/site/state
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    stop_grace_period: 15s
    healthcheck:
      test: [CMD, keymend, status, --config, /site/keymend.toml]
      interval: 10s
      timeout: 15s
      start_period: 30s
