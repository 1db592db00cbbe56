"""Decide where a job runs, and carry it there: to this process, to the ranks that exist, or to new ones."""
