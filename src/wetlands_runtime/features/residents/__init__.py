"""Objects that each worker makes once and keeps."""
