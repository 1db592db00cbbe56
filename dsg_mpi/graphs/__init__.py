"""Graphs, weights, and each node's view of them."""
