"""Compile the optional native part into the wheel.

By default the system's C compiler builds it for this machine. Without Linux or a compiler, the package is
built without it. For wheels that are published, `WETLANDS_WHEEL` names the platform instead: "any" leaves the
native part out, and a tag such as "manylinux_2_17_x86_64" has Zig's compiler build it for that system.
"""

import os
import re
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

LIBRARY = "wetlands_transfer/memory/libwetlands.so"
FLAGS = ["-std=gnu11", "-O2", "-shared", "-fPIC", "-fvisibility=hidden", "-pthread"]
PLATFORM = os.environ.get("WETLANDS_WHEEL", "")


def cross_compiler(platform):
    """The command that compiles for a platform's oldest C library, and refuses a function that it lacks."""
    match = re.fullmatch(r"(many|musl)linux_(\d+)_(\d+)_(\w+)", platform)
    if not match:
        raise ValueError(f'WETLANDS_WHEEL is {platform!r}. Use "any", or a manylinux or musllinux tag.')
    kind, major, minor, processor = match.groups()
    target = f"{processor}-linux-" + (f"gnu.{major}.{minor}" if kind == "many" else "musl")
    return [sys.executable, "-m", "ziglang", "cc", "-target", target, "-s", "-Wl,-z,defs", "-lunwind"]


class NativeBuild(BuildHookInterface):
    def dependencies(self):
        return [] if PLATFORM in ("", "any") else ["ziglang>=0.17,<0.18"]

    def initialize(self, version, build_data):
        self.folder = tempfile.TemporaryDirectory()
        built = Path(self.folder.name, "library")
        if not self.compile(built):
            return
        if version == "editable":  # by a rename, since a running program may have the old one mapped
            beside = Path(self.root, "src", f"{LIBRARY}.{os.getpid()}")
            beside.write_bytes(built.read_bytes())
            beside.replace(Path(self.root, "src", LIBRARY))
        else:
            build_data["force_include"][str(built)] = LIBRARY
            build_data["pure_python"] = False
            build_data["tag"] = "py3-none-" + (PLATFORM or re.sub("[-.]", "_", sysconfig.get_platform()))

    def compile(self, built):
        """Whether the library was built. For a named platform, a failure is an error."""
        if PLATFORM == "any" or (sys.platform != "linux" and not PLATFORM):
            return False
        compiler = cross_compiler(PLATFORM) if PLATFORM else shlex.split(os.environ.get("CC", "cc"))
        sources = sorted(Path(self.root).glob("native/*.c"))
        try:
            subprocess.run([*compiler, *FLAGS, "-o", built, *sources], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            if PLATFORM:
                raise
            self.app.display_warning(f"Building without the native part, which is only for speed: {error}")
            return False
        return True

    def finalize(self, version, build_data, artifact_path):
        self.folder.cleanup()
