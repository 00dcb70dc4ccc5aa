"""The stream between the two daemons, which carries all their sessions."""
