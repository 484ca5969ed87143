"""The manual's examples run and print what it shows, and its reference and its errors are today's."""

import ast
import importlib
import inspect
import pkgutil
import re

import pytest

from support import ROOT, interface
from support.examples import is_shown, pages_with_examples, run_examples

pytestmark = pytest.mark.any_host

PAGES = list(pages_with_examples([ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]))
# Not in the reference: second paths, the methods of built-in strategies, and what only the library makes.
UNLISTED = r"runtime\.task\.|Transfer\.\w+\(|\.TransferStrategy\.|(Error|Exception|RemoteFunction)\("


@pytest.mark.parametrize("page", PAGES)
def test_the_examples_run(page, tmp_path):
    run_examples(page, tmp_path)


@pytest.mark.parametrize(
    ("shown", "printed", "matches"),
    [
        ("a\nb\n", "a  \nb", True),
        ("a\n", "a\nb\n", False),
        ("a.b\n", "axb\n", False),
        ("took ... s\n", "took 0.3 s\n", True),
        ("took ... s\n", "took\n0.3 s\n", False),
        ("...\nb\n...\n", "a\na\nb\n", True),
        ("...\nb\n...\n", "ab\n", False),
        ("", "", True),
    ],
)
def test_dots_in_shown_output_stand_for_text_or_for_lines(shown, printed, matches):
    assert is_shown(shown, printed) == matches


@pytest.mark.parametrize(
    "blocks",
    [
        [("python", "print(1)"), ("python", "print(2)"), ("text", "1")],
        [("python", "# one.py\nprint(1)"), ("console", "$ python one.py\n2")],
        [("console", "$ python missing.py\n...")],
    ],
)
def test_a_page_that_shows_what_did_not_happen_fails(blocks, tmp_path):
    (tmp_path / "page.md").write_text("".join(f"```{language}\n{text}\n```\n" for language, text in blocks))
    with pytest.raises(AssertionError, match=r"The page shows|missing\.py"):
        run_examples(tmp_path / "page.md", tmp_path)


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    listed = {path.rpartition(".")[2] for path in re.findall(r"^::: (\S+)", pages, re.M)}
    public = {name for module in interface.MODULES for name in importlib.import_module(module).__all__}
    assert public - listed == {"registry", "InvalidStateError"}  # an instance, and the standard library's


def test_every_error_that_troubleshooting_quotes_is_in_the_source():
    trees = [ast.parse(path.read_bytes()) for path in ROOT.glob("src/**/*.py")]
    texts = "\n".join(
        str(node.value) for tree in trees for node in ast.walk(tree) if type(node) is ast.Constant
    )
    page = (ROOT / "docs" / "guides" / "troubleshooting.md").read_text("utf-8")
    quoted = [
        part.strip() for heading in re.findall(r"^### `(.*)`$", page, re.M) for part in heading.split("…")
    ]
    assert quoted and [part for part in quoted if part not in texts] == []


def explained(target, owner):
    """The names that a docstring lists or quotes, with those of a method whose arguments it says it takes."""
    text = inspect.getdoc(target) or ""
    names = {*re.findall(r"^ +\**(\w+): \S", text, re.M), *re.findall(r"`(\w+)`", text)}
    if other := re.search(r"the arguments of `(\w+)`|`(\w+)` with the same arguments", text):
        names |= explained(getattr(owner, other[1] or other[2]), owner)
    return names | set(re.findall(r"^- `(\w+)`: \S", inspect.getdoc(owner) or "", re.M))


def test_the_reference_explains_every_argument():
    """A class's docstring may list the arguments that several of its methods share."""
    unexplained = []
    for path, parameters in interface.describe().items():
        if path.endswith("()") and not re.search(UNLISTED, path):
            names = explained(pkgutil.resolve_name(path[:-2]), pkgutil.resolve_name(path.rpartition(".")[0]))
            if missing := [each.split()[0] for each in parameters if each.split()[0] not in names]:
                unexplained.append(f"{path[:-2]}({', '.join(missing)})")
    assert not unexplained, "\n".join(unexplained)
