"""The one path from an experiment to its results, for Python and the commands alike."""
