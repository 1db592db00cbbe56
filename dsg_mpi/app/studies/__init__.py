"""Conduct many runs at once: a sweep over a grid, and the paper's experiment."""
