"""The script that a worker's interpreter runs. It must parse on any Python 3, to say which is too old.

It lends the interpreter the host's copy of our two packages and of cloudpickle, and nothing else.
"""

import sys

if __name__ == "__main__" and not getattr(sys.flags, "safe_path", False):
    del sys.path[0]  # this folder

import importlib.machinery
import json
import os

SETTINGS_VARIABLE = "WETLANDS_WORKER_SETTINGS"


class LentPackages:
    """A finder of a few packages, each in the folder where the host has it."""

    def __init__(self, folders: "dict[str, str]") -> None:
        self.folders = folders

    def find_spec(self, name: str, *_: object, **__: object) -> "importlib.machinery.ModuleSpec | None":
        if name.startswith("_wetlands_"):  # a user's file whose own name is taken, in a child of a task
            from wetlands_transfer.code.modules import find_apart

            return find_apart(name)
        if name not in self.folders:
            return None
        return importlib.machinery.PathFinder.find_spec(name, [self.folders[name]])


# multiprocessing runs this file again, under the second name, in each child that a task spawns.
if __name__ in ("__main__", "__mp_main__"):
    if sys.hexversion < 0x03080000:
        sys.exit("A worker needs Python 3.8 or later, and this is " + sys.version.split()[0] + ".")
    settings = json.loads(os.environ[SETTINGS_VARIABLE])
    sys.meta_path.insert(0, LentPackages(settings["packages"]))
    sys.path += [folder for folder in settings["extra_path"] if folder not in sys.path]

if __name__ == "__main__":
    from wetlands_runtime.worker.main import main
    from wetlands_transfer.system import signals

    signals.start_worker(settings["signals"])
    main(settings)
