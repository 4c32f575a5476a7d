"""Commands that measure jswarm: `python -m benchmarks.<name>`."""
