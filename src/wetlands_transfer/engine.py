"""All that a runtime needs of the core besides its public names. It is no promise to other programs.

The runtime imports nothing else from here on down, so the layers below can change freely.
"""

from .code.definitions import FunctionWrapper
from .code.edits import compile_quietly
from .code.locations import moved as moved_files
from .code.modules import enter as enter_folder
from .code.modules import import_name, load_file
from .encoding.packer import Packer
from .encoding.parcel import FELL_BACK, Parcel, TransferRecord, is_plain
from .encoding.prepared import PreparedValue
from .encoding.registry_copy import RegistryCopy, describe
from .encoding.unpacking import unpack
from .errors import NoSpaceError
from .memory import blobs as shared_blobs
from .memory.backends import backend_name
from .memory.blobs import SHARED_MEMORY_BYTES
from .memory.idle import trim as trim_idle
from .memory.room import check_room
from .peer import Peer
from .pickling.pickler import PROTOCOL, dumps
from .pickling.unpickler import loads
from .routing.resolution import Table
from .system import forks, limits, scratch
from .values.atoms import ATOMS
from .values.places import subscript

__all__ = [
    "ATOMS",
    "FELL_BACK",
    "PROTOCOL",
    "SHARED_MEMORY_BYTES",
    "FunctionWrapper",
    "NoSpaceError",
    "Packer",
    "Parcel",
    "Peer",
    "PreparedValue",
    "RegistryCopy",
    "Table",
    "TransferRecord",
    "backend_name",
    "check_room",
    "compile_quietly",
    "describe",
    "dumps",
    "enter_folder",
    "forks",
    "import_name",
    "is_plain",
    "limits",
    "load_file",
    "loads",
    "moved_files",
    "scratch",
    "shared_blobs",
    "subscript",
    "trim_idle",
    "unpack",
]
