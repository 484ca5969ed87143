from support.persistence import programs  # noqa: F401
