"""Speed and memory, each figure beside a peer's from the same run. Run with `python -m benchmarks`."""
