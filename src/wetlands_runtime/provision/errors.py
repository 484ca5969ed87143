"""What provisioning raises, and the help that goes with a misspelt word."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

from .secrets import hide, unexpanded

# Words from other tools that no spelling distance would connect with ours.
_SYNONYMS = {
    "darwin": "mac",
    "dependencies": "pip",
    "macos": "mac",
    "osx": "mac",
    "packages": "pip",
    "pypi": "pip",
    "requirements": "pip",
    "win": "windows",
    "win32": "windows",
}


class ProvisionError(Exception):
    """An environment cannot be described, built, found or changed. The message says why, and what to do."""

    def __init__(self, *args: object) -> None:
        super().__init__(*hide(unexpanded(list(args))))


def unknown(what: str, word: object, known: Collection[str], where: str) -> ProvisionError:
    """The error for a word that is not among `known`, with the nearest one that is."""
    import difflib

    text = str(word).strip().lower()
    near = [_SYNONYMS[text]] if _SYNONYMS.get(text) in known else difflib.get_close_matches(text, known, 1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    choices = f"Choose from: {', '.join(known)}." if known else "There is none."
    return ProvisionError(f"{where}: unknown {what} {word!r}.{hint} {choices}")


def check_keys(given: Iterable[object], known: Collection[str], where: str) -> None:
    for key in given:
        if key not in known:
            raise unknown("key", key, known, where)


def as_list(value: object, where: str) -> list[object]:
    """`value` as a list. A lone string is refused, since it may be one item or several run together."""
    if value is None:
        return []
    if not isinstance(value, (list, tuple)):
        shown = value if isinstance(value, (str, Mapping)) else "..."
        raise ProvisionError(f"{where} must be a list, not {type(value).__name__}. Write [{shown!r}].")
    return list(value)
