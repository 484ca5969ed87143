"""Send a value through the encoder within one process."""

from wetlands_transfer import registry
from wetlands_transfer.encoding.packer import Packer
from wetlands_transfer.encoding.unpacking import unpack
from wetlands_transfer.peer import Peer


def ship(value, named=None, default=None, registry=registry):
    """Return what arrives, and each record by place."""
    packer = Packer(registry, Peer(), "argument", default)
    try:
        parcel = packer.pack([value], ["args[0]"], [named], copy=True)
        (arrived,) = unpack(parcel, packer.table, "the test")
    finally:
        packer.release()
    return arrived, {record.path: record for record in packer.records}
