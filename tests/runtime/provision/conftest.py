from support.offline import builder, channels, general, offline, shelf  # noqa: F401
