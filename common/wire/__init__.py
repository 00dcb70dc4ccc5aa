"""The peer protocol's messages: how they are parsed, capped, read and authenticated. Nothing here does I/O."""
