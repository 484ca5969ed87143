from support.offline import builder, channels, offline, shelf  # noqa: F401
