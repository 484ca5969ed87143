"""One file for each kind of value that we encode ourselves, or can refer to where it lies.

Data on disk (`memmaps`, `zarr_arrays`) belongs to the user. Nothing here writes to it or deletes it,
and another user may own it.
"""
