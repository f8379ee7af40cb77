"""Benchmarks: ratios to a peer, measured side by side on loopback. Run by tests/benchmark."""
