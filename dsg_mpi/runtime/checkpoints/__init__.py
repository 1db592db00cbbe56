"""Store a solver, find it again, and tell whether it still belongs to the same problem."""
