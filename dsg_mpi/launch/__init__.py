"""Starting ranks, and fitting in with the launcher and the machine. Standard library only."""
