"""The worker's side of a cluster, where a node stands between the worker and the host."""
