"""Workers on the nodes of a Dask cluster.

On the host, the `pool` has a slot for each `remote_worker`. A job leaves its queue when Dask runs one of
the `placeholders`, and goes to that `node` by a `connection`, as `messages` and `uploads`, along with its
`sources`. There a `relay` for each worker process passes frames on without decoding any value, and the
answers wait in `outgoing`.
"""

from .pool import ClusterPool

__all__ = ["ClusterPool"]
