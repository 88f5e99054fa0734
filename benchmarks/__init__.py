"""Benchmarks. `scripts/nox -s bench` runs them, and docs/performance.md has the figures."""
