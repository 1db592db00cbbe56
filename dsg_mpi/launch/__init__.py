"""Start ranks, adapt to the launcher and the machine, and diagnose both."""
