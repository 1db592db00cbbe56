"""Coupled problems: each node has variables of its own, and the nodes share resources through prices."""
