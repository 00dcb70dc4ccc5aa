"""Reads and writes the files that hold keys, detections and samples. docs/key-files.md has the rule.

`loaders.py` turns any file into named arrays. One chooser each then finds a key, detections, samples or a
matrix among them. A silent misread is the worst fault, so a chooser that is left with two readings stops.
"""
