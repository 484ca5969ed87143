"""The release. The build reads it from here, so that a worker knows it with nothing installed."""

__version__ = "0.1.0"
