"""Runs the examples of a page of the manual, and compares what they print with what the page shows.

docs/maintainers/manual.md has the rules that a page follows.
"""

import dataclasses
import os
import re
import shlex
import subprocess
import sys

import pytest
import uv

from . import ROOT, run_program

BLOCK = re.compile(r'(?:<!-- ([^\n]*?) -->\n+)?^```(\w*)(?: title="([^"]+)")?\n(.*?)^```$', re.M | re.S)
FILE_NAME = re.compile(r"# ([\w./-]+\.\w+)\n")
DECLARED_NEEDS = re.compile(r"<!-- needs: ([\w, ]+) -->")
NEEDS = {
    '"python": "3': "pythons",
    '"pip": [': "index",
    "requirements.txt": "index",
    "LocalCluster": "cluster",
}
COMMANDS = {
    "python": [sys.executable],
    "wetlands-transfer": [sys.executable, "-m", "wetlands_runtime"],
    # Into the page's folder, where its programs find the package and other tests do not.
    "pip install": [
        uv.find_uv_bin(),
        "pip",
        "install",
        "--python",
        sys.executable,
        "--target=.",
        "--no-deps",
    ],
}
END_OF_BLOCK = "<end of block>"


@dataclasses.dataclass
class Block:
    kind: str  # "file", "python", "console", "stdout" or "stderr"
    text: str
    name: str = ""  # of a file
    starts_program: bool = False


def blocks(page):
    """The blocks that are run, written or compared, in the page's order."""
    found = []
    for note, language, title, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if note.startswith("not run: "):
            continue
        named = FILE_NAME.match(text)
        if title or named:
            found.append(Block("file", text, title or named[1]))
        elif language == "text":
            found.append(Block("stderr" if note == "stderr" else "stdout", text))
        elif language in ("python", "console"):
            found.append(Block(language, text, starts_program=note == "new program"))
    return found


def pages_with_examples(pages, folder=ROOT):
    """Each as a test's parameter, marked with what its examples need."""
    for page in pages:
        found = blocks(page)
        if any(block.kind in ("python", "console") for block in found):
            needs = {need for sign, need in NEEDS.items() if any(sign in block.text for block in found)}
            for names in DECLARED_NEEDS.findall(page.read_text(encoding="utf-8")):
                needs.update(names.replace(",", " ").split())
            marks = [pytest.mark.needs(*sorted(needs))] if needs else []
            yield pytest.param(page, id=page.relative_to(folder).as_posix(), marks=marks)


def is_shown(shown, printed):
    """`...` stands for any text within a line, and on a line by itself for any number of lines."""
    lines = [line.rstrip() for line in shown.strip("\n").splitlines()]
    pattern = "".join(
        r"(?:.*\n)*?" if line.strip() == "..." else ".*".join(map(re.escape, line.split("..."))) + "\n"
        for line in lines
    )
    printed = "".join(f"{line.rstrip()}\n" for line in printed.rstrip().lstrip("\n").splitlines())
    return re.fullmatch(pattern, printed) is not None


def compare(shown, printed):
    assert is_shown(shown, printed), f"The page shows:\n{shown}\nBut the example printed:\n{printed}"


def write_file(block, folder):
    (folder / block.name).parent.mkdir(parents=True, exist_ok=True)
    (folder / block.name).write_text(block.text, encoding="utf-8")


def run_commands(block, folder):
    for step in re.split(r"^\$ ", block.text, flags=re.M)[1:]:
        line, _, shown = step.partition("\n")
        (program,) = [name for name in COMMANDS if line.startswith(f"{name} ")]
        arguments = shlex.split(line.removeprefix(program), comments=True)
        done = subprocess.run(
            [*COMMANDS[program], *arguments],
            cwd=folder,
            env={**os.environ, "PYTHONUNBUFFERED": "1", "PYTHONIOENCODING": "utf-8"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            timeout=240,
        )
        assert (done.returncode != 0) == line.endswith("# fails"), f"{line}\n{done.stdout}"
        compare(shown, done.stdout)


def run_as_one_program(part, folder):
    """A file among the blocks is written when the program gets there, as if the reader had edited it."""
    source = []
    for block in part:
        if block.kind == "python":
            source += [block.text, f"if __name__ == '__main__': print({END_OF_BLOCK!r}, end='', flush=True)"]
        elif block.kind == "file":
            source.append(f"__import__('pathlib').Path({block.name!r}).write_text({block.text!r}, 'utf-8')")
    done = run_program("\n".join(source), folder, env={"PYTHONIOENCODING": "utf-8"}, timeout=240)
    outputs = iter(done.stdout.split(END_OF_BLOCK))
    for block in part:
        if block.kind == "python":
            printed = next(outputs)
        elif block.kind == "stdout":
            compare(block.text, printed)
        elif block.kind == "stderr":
            compare(f"...\n{block.text}...", done.stderr)


def run_examples(page, folder):
    parts, written = [], set()  # each part is a program, a block of commands or an edit
    for block in blocks(page):
        in_program = bool(parts) and parts[-1][0].kind == "python"
        if block.kind == "file" and block.name not in written:
            written.add(block.name)
            write_file(block, folder)
        elif in_program and block.kind != "console" and not block.starts_program:
            parts[-1].append(block)
        else:
            assert block.kind not in ("stdout", "stderr"), f"No example prints this:\n{block.text}"
            parts.append([block])
    assert parts
    for part in parts:
        if part[0].kind == "python":
            run_as_one_program(part, folder)
        else:
            (run_commands if part[0].kind == "console" else write_file)(part[0], folder)
