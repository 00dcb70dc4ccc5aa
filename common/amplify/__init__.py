"""Privacy amplification: how long a secret key may be, and the hash that makes the key."""
