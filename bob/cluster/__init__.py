"""Decoding on a Dask cluster. Only `connection`, `servers` and `security` need the optional extra."""
