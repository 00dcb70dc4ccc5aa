"""Continuous variables: the mapping of quadratures to bits, and the tests that it needs. No I/O is done here."""
