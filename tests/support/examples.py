"""Runs the examples of a page of the manual.

A page's Python blocks are one program. A block with a title is a file for that program to use, and a
block after a "not run" comment is left out.
"""

import re

import pytest

from . import run_program

BLOCK = re.compile(r'(<!-- not run: [^\n]*-->\n+)?^```(\w*)(?: title="([^"]+)")?\n(.*?)^```$', re.M | re.S)
NEEDS = {
    '"python": "3': "pythons",
    '"pip": [': "index",
    "requirements.txt": "index",
    "LocalCluster": "cluster",
}


def blocks(page):
    """The title, or "" for a part of the program, and the text of each block that is used."""
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [
        (title, code) for skipped, kind, title, code in found if not skipped and (title or kind == "python")
    ]


def pages_with_examples(pages):
    """Each as a test's parameter, marked with what its examples need."""
    for page in pages:
        if "```python" in page.read_text(encoding="utf-8"):
            needs = [need for sign, need in NEEDS.items() if any(sign in code for _, code in blocks(page))]
            yield pytest.param(page, id=page.name, marks=[pytest.mark.needs(*needs)] if needs else [])


def run_examples(page, folder):
    program = []
    for title, code in blocks(page):
        if title:
            (folder / title).parent.mkdir(parents=True, exist_ok=True)
            (folder / title).write_text(code, encoding="utf-8")
        else:
            program.append(code)
    assert program
    run_program("\n".join(program), folder)
