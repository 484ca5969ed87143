"""The file formats that the disk strategies write and read."""
