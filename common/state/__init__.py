"""What a daemon keeps on disk: the leak ledger, the result cache and the pool of authentication pads."""
