"""Generators that run in a worker."""
