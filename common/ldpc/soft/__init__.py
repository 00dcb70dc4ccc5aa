"""What both sides share of the method `ldpc-soft`: multi-edge LDPC codes for rates far below 1.

A *multi-edge* code has several classes of bits and of checks, each with degrees of its own. ensembles.py
describes the structure. The decoder is *soft*: it starts from a log-likelihood ratio (LLR) for each bit. At
such rates Alice discloses most of a frame, and what she does not disclose is said to be *kept*.
"""
