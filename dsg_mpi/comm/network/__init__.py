"""How a method's messages reach its neighbours: over MPI, within one process, and with impairments."""
