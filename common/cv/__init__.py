"""Continuous variables: the mapping of quadratures to bits, and the tests that it needs. It does no I/O."""
