"""Values of any shape, to bytes and back.

A `packer` pickles the structure (`pickler`), hands each value inside that has another route to its
strategy, and makes a `parcel` of both. `unpickler` reverses it.
"""
