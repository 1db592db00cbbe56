"""What users call: the Python functions, the commands, sweeps and checks."""
