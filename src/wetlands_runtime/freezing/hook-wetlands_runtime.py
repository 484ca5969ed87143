"""Have PyInstaller bundle what it cannot see: the files that other interpreters load, and uv."""

# mypy: ignore-errors
# (PyInstaller is no dependency of ours.)
import uv
from PyInstaller.utils.hooks import collect_data_files, collect_submodules

# As source, since a worker or the guardian may be any version of Python.
datas = [
    entry
    for package in ("wetlands_runtime", "wetlands_transfer", "cloudpickle", "psutil")
    for entry in collect_data_files(package, include_py_files=True, excludes=["tests", "**/__pycache__"])
]
binaries = [(uv.find_uv_bin(), ".")]
# Strategies, and the public names of the runtime, are imported by name on first use.
hiddenimports = collect_submodules("wetlands_transfer") + collect_submodules(
    "wetlands_runtime",
    lambda name: name.partition(".")[2].split(".")[0] not in ("cli", "cluster", "freezing"),
)
