"""What to run: options, their checks, and their TOML form. Standard library only."""
