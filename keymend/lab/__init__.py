"""Runs both sites on one machine, with simulated keys, a delayed link, benchmarks and plots.

This package is internal.
"""
