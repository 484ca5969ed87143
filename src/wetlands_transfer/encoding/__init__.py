"""Values of any shape, to parcels and back.

A `packer` has a `router` pickle the structure, hands each value inside that has another route to its
strategy, and makes a `parcel` of both. `unpacking` reverses it, with the strategies of a `registry_copy`.
"""
