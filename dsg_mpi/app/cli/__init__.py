"""Arguments to an experiment, and errors to messages."""
