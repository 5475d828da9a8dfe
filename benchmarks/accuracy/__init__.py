"""The accuracy study: ``python -m benchmarks.accuracy --help``."""
