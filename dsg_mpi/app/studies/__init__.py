"""Studies that consist of many runs: a sweep over a grid, and the paper's experiment."""
