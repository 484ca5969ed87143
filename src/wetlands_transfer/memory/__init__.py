"""Shared memory.

`sending` writes values into reused segments and `receiving` lends them out as arrays; `shared` holds the
arrays that travel by reference. `segment` is what they ask of a system, and `memfd`, `named` and
`windows` answer it.
"""
