"""Holds what both daemons share: start-up and shutdown, the peer link, the node API and running blocks."""
