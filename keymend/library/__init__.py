"""The daemons' sessions for a caller with no daemons. docs/library.md is the guide."""
