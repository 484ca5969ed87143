"""What host and worker say to each other: the `protocol`, which has no I/O, and the `channel`."""
