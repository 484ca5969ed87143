"""Running other programs: uv, rattler, shells, and the interpreters of environments."""
