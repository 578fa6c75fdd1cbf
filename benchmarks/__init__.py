"""The benchmarks behind doc/performance.md. Run `python -m benchmarks --help`."""
