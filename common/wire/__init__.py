"""The peer protocol's messages: how they are parsed, capped, read and authenticated. It does no I/O."""
