"""What is built on the kernel: one folder a feature, with its host's side and its worker's side."""
