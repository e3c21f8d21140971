"""Benchmarks and replications. Run one as `python -m bench.NAME`, on an otherwise idle machine."""
