"""From an experiment to each node's share of it. Rank 0 builds, and all receive."""
