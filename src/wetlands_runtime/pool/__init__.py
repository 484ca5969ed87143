"""The host's side of the workers.

A `job` is one call, which its caller handles through a `control`. The `pool` queues jobs and gives each to
a `slot`. There a `supervisor` keeps one `worker` alive: in a `local` pool, that is a process, or a `thread`
for debugging. `timers` enforces timeouts, and `lifetime` opens and closes pools.
"""
