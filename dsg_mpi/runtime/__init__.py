"""Run methods: set up, iterate, stop, observe, checkpoint and recover. Start reading at `job/session.py`."""
