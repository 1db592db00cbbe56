"""The options of an experiment and their checks. This package uses the standard library only."""
