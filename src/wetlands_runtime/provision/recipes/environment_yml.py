"""conda's environment.yml, with mamba's selectors."""

from __future__ import annotations

import re
from pathlib import Path

from ..errors import ProvisionError, as_list, check_keys, unknown
from . import entries, requirements
from .documents import Table, load_yaml
from .sources import add
from .text import read_text

_KEYS = (
    "dependencies",
    "channels",
    "channel_priority",
    "variables",
    "name",
    "prefix",
    "platforms",
    "category",
)
_SELECTORS = {"linux": ["linux"], "osx": ["mac"], "win": ["windows"], "unix": ["linux", "mac"]}


def read(path: Path) -> Table:
    document = load_yaml(read_text(path), path)
    if "metadata" in document and "package" in document:
        raise ProvisionError(
            f"{path} is a conda-lock file. Give what `conda-lock render --kind env` makes of it."
        )
    check_keys(document, _KEYS, str(path))
    table = {key: value for key, value in document.items() if value not in ("", "null", "~")}
    if "dependencies" not in table:
        raise ProvisionError(
            f"{path} lists no dependencies. Add a 'dependencies' list, with python at least."
        )
    found: Table = {key: table.get(key) for key in ("channels", "channel_priority", "variables")}
    for number, item in enumerate(as_list(table["dependencies"], f"{path}: dependencies"), 1):
        _add(found, item, None, f"{path}, dependency {number}", path)
    return found


def _add(found: Table, item: object, platforms: list[str] | None, where: str, path: Path) -> None:
    if not isinstance(item, dict):
        entry = {"name": item, "platforms": platforms, "optional": True}
        add(found, "conda", entries.conda_entry(entry, where, path.parent))
        return
    for key, value in item.items():
        if key == "pip":
            if entries.this_platform().intersection(platforms or ["all"]):
                for line in as_list(value or None, f"{where}: pip"):
                    requirements.add_line(found, entries.one_line(line, where), f"{path}, pip list", (path,))
        elif platforms is None and (match := re.fullmatch(r"sel\((.*)\)", key)):
            if match[1] not in _SELECTORS:
                raise unknown("selector", match[1], _SELECTORS, where)
            for each in value if isinstance(value, list) else [value]:
                _add(found, each, _SELECTORS[match[1]], where, path)
        else:
            raise ProvisionError(f"{where}: {item!r} is neither a package (numpy=1.26) nor a 'pip:' list.")
