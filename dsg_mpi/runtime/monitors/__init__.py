"""What watches a run: the history, the measures and the progress."""
