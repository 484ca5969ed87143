"""`Environment.map_tiles` and `submit_tiles`: one function over the overlapping tiles of large images.

- Geometry, with no I/O: `boxes`, `axes`, `grid`, `tiling`, and `place` for what the function is told.
- What the host does with arrays: `images`, `sources`, `chunks`, `outputs` and `aliasing`.
- What a worker does, on Python 3.8 and later: `worker`, `padding` and `results`, as told by `orders`.
- Labels: `numbering` in the worker, and `seams` and `labels` on the host.
- The whole of a call: `run`, with `jobs` and `failures` for the pool, and `task` for `submit_tiles`.
"""
