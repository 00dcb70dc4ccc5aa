"""Runs the daemons' protocol in the caller's own process, with no daemons. docs/library.md is the guide."""
