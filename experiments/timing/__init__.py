"""What the benchmarks share: clocks, tables and the peers."""
