"""pdb in a worker, with its prompt at the host."""
