"""Checks and converts what users give as a key, in the same way for files, the clients and the library."""
