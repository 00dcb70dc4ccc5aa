"""What all methods share: blocks, sessions, the count and its checks. Nothing here does I/O."""
