"""What is recorded of a run: its history, its measures, and the optimum that errors refer to."""
