"""Record every MPI call of a job through MPI's profiling interface (PMPI), for --audit."""
