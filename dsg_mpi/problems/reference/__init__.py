"""Central searches for the optimum that errors are measured against. No method sees their results."""
