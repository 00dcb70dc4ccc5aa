"""Designs LDPC codes, by density evolution and by optimising ensembles.

A code is a sparse parity-check matrix, which is also seen as a graph. Each column is a bit, or *variable*,
and each row is a parity *check*. Each 1 in the matrix is an *edge* between a variable and a check, and the
*degree* of either is its number of edges. An *ensemble* is the set of all codes with given shares of each
degree. A code's *rate* is one less the number of checks for each bit, so a higher rate discloses less.
"""
