"""Benchmarks of the real gateway and broker against many light boards. See docs/sizing.md."""
