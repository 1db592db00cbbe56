"""The version of this release, which stored results record."""

__version__ = "0.1.0"
