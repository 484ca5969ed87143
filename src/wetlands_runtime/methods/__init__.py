"""The base classes of `Environment`, one for each feature. Each imports its feature on first use."""
