"""The results of a sweep: its rows, its best settings, and its stored format."""
