"""Every name here is a promise: adding one is a decision, and removing one breaks users."""

import importlib
import subprocess
import sys

import pytest

from wetlands_runtime import Environment, EnvironmentManager, RemoteFunction, RemoteTaskHandle, Stream, Task
from wetlands_transfer import ArgumentTransferRegistry, ArgumentTransferStrategy

MODULES = {
    "wetlands_transfer": """ArgumentTransferRegistry ArgumentTransferStrategy NoSpaceError TransferError
        TransferHandle TransferStrategy registry shared_copy shared_empty""",
    "wetlands_transfer.strategies": """FileTransfer ImageIOTransfer PickleTransfer SharedMemoryTransfer
        ZarrTransfer""",
    "wetlands_transfer.testing": "check_strategy",
    "wetlands_runtime": """Environment EnvironmentInfo EnvironmentManager
        ExecutionException FailureCategory ProvisionError QueueFullError
        Recipe RemoteFunction RemoteTaskHandle Resident
        Stream Task TaskEvent TaskEventType TaskStatus TilePlace
        WorkerChooser WorkerInfo routine show_logs""",
    "wetlands_runtime.ndarray": "NDArray",
}
CLASSES = {
    ArgumentTransferRegistry: """get_strategy_by_name register_strategy register_type resolve_for_arg
        unregister_strategy unregister_type""",
    ArgumentTransferStrategy: """cleanup_can_wait cleanup_global cleanup_transfer fallback_when_full
        detach_result finalize
        goes_by_reference leaves_machine prepare prepare_arg prepare_once receiver_needs restore_arg
        stays_inline supports types""",
    EnvironmentManager: "create environments exit load main_environment root submit_create",
    Environment: """cleanup delete detach dispatching execute execute_commands executor exit export
        import_module install launch launched map map_tasks name path prepare run_script stream submit
        submit_launch submit_script
        default_transfer function map_tiles resident submit_tiles worker_count""",
    Task: """cancel current error events exception future id listen maximum message outputs progress
        remove_listener result start status traceback transfers wait_for""",
    RemoteFunction: "map map_tiles resident stream submit submit_tiles",
    RemoteTaskHandle: "cancel cancel_requested log set_output update",
    Stream: "aclose asend athrow close result send throw transfers",
}


@pytest.mark.parametrize("name", MODULES)
def test_the_exported_names(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == MODULES[name].split()
    assert all(hasattr(module, each) for each in module.__all__)


@pytest.mark.parametrize("cls", CLASSES)
def test_the_public_attributes(cls):
    assert [name for name in dir(cls) if not name.startswith("_")] == sorted(CLASSES[cls].split())


def test_heavy_libraries_are_imported_on_first_use():
    program = (
        "import sys, wetlands_runtime, wetlands_transfer.strategies\n"
        "wetlands_runtime.EnvironmentManager().main_environment.execute('os', 'getpid')\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    heavy = {
        "numpy",
        "zarr",
        "tifffile",
        "imageio",
        "PIL",
        "tqdm",
        "rattler",
        "distributed",
        "yaml",
        "asyncio",
    }
    assert "wetlands_runtime.pool" in loaded
    assert "wetlands_runtime.features" not in loaded and "kept_functions" not in loaded
    assert not heavy & set(loaded.split())
