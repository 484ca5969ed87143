"""A worker as a process: how it is started, watched and ended. Pools and cluster nodes use this.

`spawning` starts a `process`, and its `process_tree` or `windows_job` ends it with its descendants. If the
host is killed, the `guardian` cleans up.
"""
