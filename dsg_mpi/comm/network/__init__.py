"""The seam between a method and its neighbours: over MPI, in one process, and with impairments."""
