"""Code design: density evolution and the ensemble optimiser."""
