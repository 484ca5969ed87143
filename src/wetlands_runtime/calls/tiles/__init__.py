"""The path that `features.tiles` had in an earlier release."""
