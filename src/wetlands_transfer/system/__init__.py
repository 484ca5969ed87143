"""What the operating system gives: descriptors, forks, limits, identity, threads and temporary folders."""
