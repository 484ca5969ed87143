"""What a release leaves to its users. Run with its code, `freeze` makes its part of tests/release/frozen."""

import json
import pprint
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import wetlands_runtime
from wetlands_transfer.strategies import ZarrTransfer

from . import ROOT, examples, interface

RELEASES = ["c475e0c", "b9f6043"]  # their commits, oldest first
FROZEN = ROOT / "tests" / "release" / "frozen"
RECIPE = {"pip": ["reed[pond]", "mud<2"], "variables": {"LAB": "wet"}}
IMAGE = np.arange(3 * 5 * 7).reshape(3, 5, 7)
STORES = {  # name: the array, and the strategy's options
    "default": (IMAGE.astype("u2"), {}),
    "chunked": (np.asfortranarray(IMAGE[0] / 7).astype(">f8"), {"chunks": (3, 4), "compressor": "blosc"}),
    "plain": (IMAGE % 3 == 0, {"compressor": None}),
}


def freeze_examples(source, folder):
    folder.mkdir()
    for page in [source / "README.md", *source.glob("docs/**/*.md")]:
        if blocks := [block for block in examples.blocks(page) if block.kind in ("file", "python")]:
            heads = [f'text title="{block.name}"' if block.name else "python" for block in blocks]
            text = "\n".join(f"```{head}\n{block.text}```\n" for head, block in zip(heads, blocks))
            (folder / f"{page.stem}.txt").write_text(text, encoding="utf-8")


def freeze_stores(folder):
    payloads = {}
    for name, (array, options) in STORES.items():
        strategy = ZarrTransfer(**options)
        handle = strategy.prepare(array)
        shutil.copytree(handle.payload["path"], folder / f"{name}.zarr")
        payloads[name] = {**handle.payload, "path": f"{name}.zarr"}
        strategy.cleanup_transfer(handle)
    (folder / "payloads.txt").write_text(pprint.pformat(payloads) + "\n")


def freeze_environment(folder):
    """Built from the `offline` fixture's wheels. Words in capitals stand for the machine's details."""
    with tempfile.TemporaryDirectory() as root, wetlands_runtime.EnvironmentManager(root) as manager:
        env = manager.create("kept", RECIPE)
        env.export(folder / "export.json")
        shutil.copy(env.path.parent / "record.json", folder)
    for path in (folder / "export.json", folder / "record.json"):
        text = path.read_text().strip()
        for word, value in machine_words(env.path).items():
            text = text.replace(value, word)
        path.write_text(text + "\n")


def machine_words(prefix):
    major, minor, micro = sys.version_info[:3]
    return {
        '"PREFIX"': json.dumps(str(prefix)),
        '"BUILD"': f'"{prefix.name}"',
        '"X.Y.Z"': f'"{major}.{minor}.{micro}"',
        '"X.Y"': f'"{major}.{minor}"',
    }


def freeze(source, folder):
    assert Path(wetlands_runtime.__file__).is_relative_to(source), "this is not the release's code"
    folder.mkdir()
    facts = [f"{json.dumps(name)}: {json.dumps(each)}" for name, each in interface.describe().items()]
    (folder / "interface.json").write_text("{\n" + ",\n".join(facts) + "\n}\n")
    freeze_examples(source, folder / "examples")
    freeze_stores(folder / "stores")
    freeze_environment(folder)
    (folder / "modules.json").write_text(json.dumps(interface.module_paths(), indent=2) + "\n")
