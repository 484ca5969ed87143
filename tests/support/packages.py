"""Real wheels, source projects and conda channels, small enough to make while the tests run."""

import base64
import contextlib
import functools
import http.server
import io
import json
import re
import subprocess
import sys
import tarfile
import textwrap
import threading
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


def module_files(name, version, requires=(), extras=(), more=None):
    info = f"{name}-{version}.dist-info"
    lines = ["Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}"]
    lines += [f"Requires-Dist: {text}" for text in requires] + [f"Provides-Extra: {x}" for x in extras]
    files = {
        f"{name}.py": f"VERSION = {version!r}\n",
        f"{info}/METADATA": "\n".join(lines) + "\n",
        f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        **(more or {}),
    }
    rows = [f"{path},sha256={_digest(text)},{len(text.encode())}\n" for path, text in files.items()]
    return files | {f"{info}/RECORD": "".join(rows) + f"{info}/RECORD,,\n"}


def _digest(text):
    return base64.urlsafe_b64encode(sha256(text.encode()).digest()).decode().rstrip("=")


def wheel(folder, name, version, requires=(), extras=(), files=None):
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}-{version}-py3-none-any.whl"
    with zipfile.ZipFile(path, "w") as archive:
        for member, text in module_files(name, version, requires, extras, files).items():
            archive.writestr(member, text)
    return path


def simple_index(folder, *listed):
    """Add wheels to an index, each written "name version need...", and return its address."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, version, *needs in map(str.split, listed):
        _relink(wheel(folder / name, name, version, needs).parent)
    return folder.as_uri()


def source_package(index, name, version, needs=(), imports="os", has_metadata=True, code=None):
    """Add to an index a package with no wheel, whose build imports a module that it does not declare."""
    table = {"name": name, "version": version, "dependencies": list(needs)}
    metadata = module_files(name, version, needs)[f"{name}-{version}.dist-info/METADATA"]
    files = {
        "PKG-INFO": metadata.replace("2.1", "2.3" if has_metadata else "2.1", 1),
        "pyproject.toml": '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n',
        "backend.py": f"import {imports}\n{BACKEND}\nproject = {table!r}\n",
        f"src/{name}.py": code or f"VERSION = {version!r}\n",
    }
    (index / name).mkdir(parents=True, exist_ok=True)
    with tarfile.open(index / name / f"{name}-{version}.tar.gz", "w:gz") as archive:
        for path, text in files.items():
            member = tarfile.TarInfo(f"{name}-{version}/{path}")
            member.size = len(text.encode())
            archive.addfile(member, io.BytesIO(text.encode()))
    _relink(index / name)


def _relink(folder):
    names = [path.name for path in folder.iterdir() if path.name != "index.html"]
    (folder / "index.html").write_text("".join(f'<a href="{name}">{name}</a>' for name in names))


def write(path, text, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text), encoding)
    return path


@contextlib.contextmanager
def serving(folder, password=None, tls=None, on_get=lambda path: None, halfway=lambda path: None):
    """Serve a folder on loopback, and yield `host:port`. A token in the path is passed over.

    `on_get` is called for each request, and `halfway` when half of the answer has been sent.
    """

    class Handler(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            on_get(self.path)
            self.path = re.sub(r"^/t/[^/]+", "", self.path)
            login = base64.b64decode(self.headers.get("Authorization", "")[6:]).decode()
            if password and login.partition(":")[2] != password:
                return self.send_error(401)
            return super().send_head()

        def copyfile(self, source, output):
            data = source.read()
            with contextlib.suppress(ConnectionError):
                output.write(data[: len(data) // 2])
                halfway(self.path)
                output.write(data[len(data) // 2 :])

        def log_message(self, *args):
            pass

    handler = functools.partial(Handler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.daemon_threads = False
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        thread = threading.Thread(target=server.serve_forever, args=(0.02,))
        thread.start()
        try:
            yield f"127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
            thread.join()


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
