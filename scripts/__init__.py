"""Benchmarks and demonstrations; not installed with the library."""
