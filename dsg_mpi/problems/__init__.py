"""Each kind of problem, with its own reference solver and measures. Start reading at `base.py`."""
