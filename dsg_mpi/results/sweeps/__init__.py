"""The data of a sweep: its grid, a row for each run, and each method's best setting."""
