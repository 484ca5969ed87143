"""Compile the optional native part. Without Linux or a C compiler, the package is built without it."""

import os
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

LIBRARY = "wetlands_transfer/memory/libwetlands.so"
FLAGS = ["-std=gnu11", "-O2", "-shared", "-fPIC", "-fvisibility=hidden", "-pthread"]


class NativeBuild(BuildHookInterface):
    def initialize(self, version, build_data):
        self.folder = tempfile.TemporaryDirectory()
        if sys.platform != "linux":
            return
        root, built = Path(self.root), Path(self.folder.name, "library")
        command = [
            *shlex.split(os.environ.get("CC", "cc")),
            *FLAGS,
            "-o",
            built,
            *sorted(root.glob("native/*.c")),
        ]
        try:
            subprocess.run(command, check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"Building without the native part, which is only for speed: {error}")
            return
        if version == "editable":  # by a rename, since a running program may have the old one mapped
            beside = root / "src" / f"{LIBRARY}.{os.getpid()}"
            beside.write_bytes(built.read_bytes())
            beside.replace(root / "src" / LIBRARY)
        else:
            build_data["force_include"][str(built)] = LIBRARY
            build_data["pure_python"] = False
            build_data["tag"] = "py3-none-" + sysconfig.get_platform().replace("-", "_").replace(".", "_")

    def finalize(self, version, build_data, artifact_path):
        self.folder.cleanup()
