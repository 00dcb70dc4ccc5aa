"""Holds Bob's side. He dials Alice, decodes, and corrects his key. It is internal."""
