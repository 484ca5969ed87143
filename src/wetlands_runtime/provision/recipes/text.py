"""Reading a text file however an editor, a shell or Windows saved it."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from ..errors import ProvisionError
from ..secrets import hide

# UTF-32's marks come first because one of them begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = str.maketrans({"\ufeff": None, "\u200b": None, "\x1a": None, "\u00a0": " "})


def read_text(path: Path) -> str:
    """The text with plain line ends. An unknown code page is harmless in comments, and refused elsewhere."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ProvisionError(f"cannot read {path}: {error.strerror}.") from None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = re.sub(r"\r+\n|\r", "\n", data.decode(encoding, "replace")).translate(_INVISIBLE)
    for number, line in enumerate(text.split("\n"), 1):
        if line.startswith("```"):
            raise ProvisionError(f"{path}, line {number}: {line!r} is a Markdown fence. Remove that line.")
        if "\0" in line or "\ufffd" in re.split(r"(?:^|\s)#", line)[0]:
            raise ProvisionError(
                f"{path}, line {number}: {hide(line)[:80]!r} is not UTF-8. Save the file as UTF-8."
            )
    return text
