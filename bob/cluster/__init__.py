"""Lets Bob decode on a Dask cluster.

Only the modules `connection`, `servers` and `security` need the optional extra that installs Dask.
"""
