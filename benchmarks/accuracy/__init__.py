"""Benchmarks of errors, of their estimates and of the warnings."""
