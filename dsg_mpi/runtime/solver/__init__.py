"""The driver that advances the nodes of a process, their votes on stopping, and the final gather."""
