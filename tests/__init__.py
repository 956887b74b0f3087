"""The test suite. It is a package so that the benchmarks can share its reference values."""
