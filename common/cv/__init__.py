"""Continuous variables: the mapping of quadratures to bits, and its tests. This package does no I/O."""
