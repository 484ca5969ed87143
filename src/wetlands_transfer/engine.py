"""All that a runtime needs of the core besides its public names. It is no promise to other programs.

The runtime imports nothing else from here on down, so the layers below can change freely.
"""

from .code import folders as project_folders
from .code.definitions import FunctionWrapper
from .code.edits import checksum_if_current, compile_quietly
from .code.locations import hosts_file, users_file
from .code.locations import moved as moved_files
from .code.modules import checksum_when_run, find_apart, import_name, load_file
from .code.wrappers import globals_of
from .encoding.packer import Packer
from .encoding.parcel import FELL_BACK, Parcel, TransferRecord, is_plain, is_small_and_plain, plain_parcel
from .encoding.prepared import PreparedValue, StagedValues
from .encoding.registry_copy import RegistryCopy, describe
from .encoding.router import StandIn
from .encoding.unpacking import unpack
from .memory import blobs as shared_blobs
from .memory import reach
from .memory.allocator import activate as activate_allocator
from .memory.allocator import describe as describe_native
from .memory.backends import backend_name
from .memory.blobs import SHARED_MEMORY_BYTES
from .memory.idle import trim as trim_idle
from .memory.idle import watch as watch_idle
from .memory.leaving import let_go_of_peers
from .memory.room import check_room
from .memory.shared import block_of
from .notices import forget_warnings, forward_warnings, warn_once
from .peer import Peer
from .pickling.pickler import PROTOCOL, dumps
from .pickling.raised import dump_error, load_error
from .pickling.unpickler import loads
from .routing.table import Table
from .strategy_registry import Snapshot, current_table, skip_plugins
from .system import descriptors, forks, limits, locks, machine, scratch
from .system.finalizers import from_finalizer
from .values import memmaps, zarr_arrays
from .values.atoms import ATOMS
from .values.places import subscript
from .values.temporary_folders import watch as watch_temporary_folders

__all__ = [
    "ATOMS",
    "FELL_BACK",
    "PROTOCOL",
    "SHARED_MEMORY_BYTES",
    "FunctionWrapper",
    "Packer",
    "Parcel",
    "Peer",
    "PreparedValue",
    "RegistryCopy",
    "Snapshot",
    "StagedValues",
    "StandIn",
    "Table",
    "TransferRecord",
    "activate_allocator",
    "backend_name",
    "block_of",
    "check_room",
    "checksum_if_current",
    "checksum_when_run",
    "compile_quietly",
    "current_table",
    "describe",
    "describe_native",
    "descriptors",
    "dump_error",
    "dumps",
    "find_apart",
    "forget_warnings",
    "forks",
    "forward_warnings",
    "from_finalizer",
    "globals_of",
    "hosts_file",
    "import_name",
    "is_plain",
    "is_small_and_plain",
    "let_go_of_peers",
    "limits",
    "load_error",
    "load_file",
    "loads",
    "locks",
    "machine",
    "memmaps",
    "moved_files",
    "plain_parcel",
    "project_folders",
    "reach",
    "scratch",
    "shared_blobs",
    "skip_plugins",
    "subscript",
    "trim_idle",
    "unpack",
    "users_file",
    "warn_once",
    "watch_idle",
    "watch_temporary_folders",
    "zarr_arrays",
]
