"""Key files, read as people save them. docs/key-files.md lists the forms. Internal.

A silent misread is the worst fault. So every byte must be key or known framing, and whatever could mean
two things is refused with its remedy.
"""
