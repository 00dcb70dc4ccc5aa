"""The shell that both daemons share: settings, TLS, the peer link, the node API, logs and metrics."""
