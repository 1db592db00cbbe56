"""Set-up, the one loop, stopping, the observer and checkpoints."""
