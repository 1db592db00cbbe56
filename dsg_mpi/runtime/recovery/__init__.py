"""Go on when nodes die or join. Only runs with --crash, --join or --survive import this package.

A *segment* is one connected part of the network, running the method from one change in its nodes to the next.
A *membership epoch* is the time between two changes. Start reading at `run.py`.
"""
