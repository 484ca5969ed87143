"""A file that is run as a program."""
