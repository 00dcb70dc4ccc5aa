"""Stand-ins for the applications, peers and workers that the benchmarks run against."""
