"""Quicker forms of the built-in steps, for one rank on a clean network. They differ from them only in rounding."""
