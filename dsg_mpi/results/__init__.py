"""What a run produces, and its stored format."""
