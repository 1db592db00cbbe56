"""The measurements of docs/performance.md. Run them through scripts/benchmark.sh."""
