"""Examine an MPI set-up, and say how to cure what is wrong with it."""
