"""The key store, and the ETSI GS QKD 014 server that hands its keys to applications."""
