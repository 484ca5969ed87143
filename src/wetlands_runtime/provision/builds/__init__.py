"""What `create` makes and keeps on disk, and who is using it."""
