"""`launch(persistent=...)`: workers that wait for the next program, with their imports and residents.

Such a worker is the child of a `keeper`, a small process that belongs to no program. A host speaks to the
keeper over a `link`, and to the worker over an ordinary channel, which is new for each host.

- On the host: `option`, `pool`, `kept_worker`, `fitting` and `class_tokens`.
- In the worker: `connection`, `sources`, `input_watch`, `left_residents` and `open_files`.
- For anyone: `waiting`, which finds the workers that wait, `stopping` and `inputs`.
"""
