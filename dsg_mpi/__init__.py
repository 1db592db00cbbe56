"""Decentralized optimization under real communication."""

__version__ = "0.1.0"
