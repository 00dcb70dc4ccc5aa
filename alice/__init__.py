"""Holds Alice's side. Her bits are the reference, and she decides what is disclosed. It is internal."""
