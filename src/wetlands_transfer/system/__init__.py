"""What the operating system gives: forks, limits, threads and temporary folders."""
