"""The `dsg-mpi` command, with a module for each subcommand."""
