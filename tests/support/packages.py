"""Real wheels, source projects and conda channels, small enough to make while the tests run."""

import io
import json
import subprocess
import sys
import tarfile
import zipfile
from hashlib import sha256

from packaging.specifiers import SpecifierSet

from wetlands_runtime.provision.tools import interpreters

# A whole build backend, so that a local project builds without a package index.
BACKEND = """
import os, zipfile

def _wheel(folder, files):
    stem = f"{project['name']}-{project['version']}"
    lines = ["Metadata-Version: 2.1", f"Name: {project['name']}", f"Version: {project['version']}"]
    lines += [f"Requires-Dist: {text}" for text in project["dependencies"]]
    files[f"{stem}.dist-info/METADATA"] = "\\n".join(lines) + "\\n"
    files[f"{stem}.dist-info/WHEEL"] = "Wheel-Version: 1.0\\nRoot-Is-Purelib: true\\nTag: py3-none-any\\n"
    files[f"{stem}.dist-info/RECORD"] = "".join(f"{name},,\\n" for name in files)
    with zipfile.ZipFile(os.path.join(folder, f"{stem}-py3-none-any.whl"), "w") as wheel:
        for name, text in files.items():
            wheel.writestr(name, text)
    return f"{stem}-py3-none-any.whl"

def build_wheel(folder, config_settings=None, metadata_directory=None):
    return _wheel(folder, {n: open(f"src/{n}").read() for n in os.listdir("src") if n.endswith(".py")})

def build_editable(folder, config_settings=None, metadata_directory=None):
    return _wheel(folder, {"editable.pth": os.path.abspath("src")})
"""
INDEX = """
import asyncio, os, sys
from rattler.index import index_fs
for folder in sys.argv[1:]:
    asyncio.run(index_fs(folder))
os._exit(0)
"""


def python(version):
    found = next(interpreters.installed(SpecifierSet(f"=={version}.*")), None)
    assert found, f"these tests need Python {version}"
    return found


def ask(env, code):
    """What `code` prints in the activated environment."""
    command = [env.installation.python, "-c", code]
    return subprocess.check_output(command, env=env.installation.environ(), text=True, cwd=env.path).strip()


def versions(env, *names):
    """The version of each of these test packages that the environment imports, or None."""
    find = "[__import__(n).VERSION if importlib.util.find_spec(n) else None for n in %r]"
    return json.loads(ask(env, f"import importlib.util, json; print(json.dumps({find % (names,)}))"))


def module_files(name, version, requires=(), extras=()):
    info = f"{name}-{version}.dist-info"
    lines = ["Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}"]
    lines += [f"Requires-Dist: {text}" for text in requires] + [f"Provides-Extra: {x}" for x in extras]
    files = {
        f"{name}.py": f"VERSION = {version!r}\n",
        f"{info}/METADATA": "\n".join(lines) + "\n",
        f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    }
    return files | {f"{info}/RECORD": "".join(f"{path},,\n" for path in [*files, f"{info}/RECORD"])}


def wheel(folder, name, version, requires=(), extras=()):
    folder.mkdir(exist_ok=True)
    path = folder / f"{name}-{version}-py3-none-any.whl"
    with zipfile.ZipFile(path, "w") as archive:
        for member, text in module_files(name, version, requires, extras).items():
            archive.writestr(member, text)
    return path


def project(folder, name, dependencies=()):
    (folder / "src").mkdir(parents=True, exist_ok=True)
    (folder / "src" / f"{name}.py").write_text("VERSION = 'first'\n")
    table = {"name": name, "version": "1.0", "dependencies": list(dependencies)}
    (folder / "backend.py").write_text(f"{BACKEND}\nproject = {table!r}\n")
    (folder / "pyproject.toml").write_text(
        '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n[project]\n'
        + "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())
    )
    return folder


def conda_package(channel, name, version, files, depends=(), build="0"):
    index = {"name": name, "version": version, "build": build, "build_number": 0, "subdir": "noarch"}
    paths = [
        {"_path": path, "path_type": "hardlink", "sha256": sha256(text.encode()).hexdigest()}
        | {"size_in_bytes": len(text.encode())}
        for path, text in files.items()
    ]
    info = {
        "info/index.json": json.dumps(index | {"depends": list(depends), "noarch": "generic"}),
        "info/paths.json": json.dumps({"paths_version": 1, "paths": paths}),
    }
    (channel / "noarch").mkdir(parents=True, exist_ok=True)
    with tarfile.open(channel / "noarch" / f"{name}-{version}-{build}.tar.bz2", "w:bz2") as archive:
        for path, text in (info | files).items():
            member = tarfile.TarInfo(path)
            member.size, member.mode = len(text.encode()), 0o755
            archive.addfile(member, io.BytesIO(text.encode()))


def conda_python(channel, minor):
    """A `python` package. Rattler refuses links that leave a prefix, so its link script makes that one."""
    version, executable = python(minor)
    files = {
        "pyvenv.cfg": f"home = {executable.parent}\ninclude-system-site-packages = false\n",
        f"lib/python{minor}/site-packages/README.txt": "",
        "share/python-executable": str(executable),
        "bin/.python-post-link.sh": 'ln -s "$(cat "$PREFIX/share/python-executable")" "$PREFIX/bin/python"\n',
    }
    conda_package(channel, "python", version, files)


def conda_module(channel, name, version, minor, depends=(), files=None):
    site = f"lib/python{minor}/site-packages"
    contents = {f"{site}/{path}": text for path, text in module_files(name, version).items()} | (files or {})
    build = f"py{minor.replace('.', '')}"
    conda_package(channel, name, version, contents, [f"python {minor}.*", *depends], build=build)


def index(*channels):
    subprocess.run([sys.executable, "-c", INDEX, *channels], check=True)
