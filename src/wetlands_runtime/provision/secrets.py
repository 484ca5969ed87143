"""Keeping the passwords and tokens in addresses out of all that is shown or stored."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from typing import Any

_MASK = "****"

# The second form is a password with a bare slash. It makes the address invalid, so errors quote it.
_LOGIN = re.compile(r"(?P<scheme>\b[\w+.-]+)://(?P<login>[^/\s]*|[^/\s:@\[]+:(?!\d*/)[^\s@]*)@")
_TOKENS = (
    re.compile(r"(https?://[^/\s]+/t/|https?://\S+?/t/(?=[\w-]{16}))([^/\s]+)"),  # conda's
    re.compile(r"([?&][\w.-]*(?:token|key|secret|pass|pwd|sig|credential|auth)[\w.-]*=)([^&#\s'\"`]+)", re.I),
)
_SECRET_NAME = re.compile(r"TOKEN|KEY|SECRET|PASS|CREDENTIAL|AUTH|(^|_)PAT$", re.IGNORECASE)
_VARIABLE = re.compile(r"\$\{\w+\}")


def hide(value: Any) -> Any:
    """Text or JSON data with its secrets masked. A `${VARIABLE}` that stands for one is kept."""

    def in_text(text: str) -> str:
        text = _LOGIN.sub(_masked_login, text)
        for pattern in _TOKENS:
            text = pattern.sub(lambda match: match[1] + _masked(match[2]), text)
        return text

    return _in_each_text(value, in_text)


def unexpanded(value: Any) -> Any:
    """What a tool has said, with `${VARIABLE}` again wherever an address has the value of a secret one.

    That also covers a token in a place where no pattern would look for one.
    """

    def in_address(match: re.Match[str]) -> str:
        address = match[0]
        for name, secret in list(os.environ.items()):
            if len(secret) >= 8 and _SECRET_NAME.search(name) and not os.path.isabs(secret):
                address = address.replace(secret, f"${{{name}}}")
        return address

    return _in_each_text(value, lambda text: re.sub(r"https?://\S+", in_address, text))


def restore(hidden: Any, source: Any) -> Any:
    """`hidden`, with every part that is a masked part of `source` as `source` has it."""
    if hide(source) == hidden:
        return source
    if isinstance(hidden, dict) and isinstance(source, dict):
        return {key: restore(item, source.get(key)) for key, item in hidden.items()}
    if isinstance(hidden, list) and isinstance(source, list):
        return [next((whole for whole in source if hide(whole) == item), item) for item in hidden]
    return hidden


def is_masked(text: str) -> bool:
    return re.search(r"://\S*\*{4}", text) is not None


def without_masks(text: str) -> str:
    """`text` less its masked logins, so that a tool looks for them in the user's own settings."""
    return re.sub(r"(?<=://)[^/\s]*\*{4}[^/\s]*@|/t/\*{4}(?=/)", "", text)


def _in_each_text(value: Any, change: Callable[[str], str]) -> Any:
    if isinstance(value, dict):
        return {key: _in_each_text(item, change) for key, item in value.items()}
    if isinstance(value, list):
        return [_in_each_text(item, change) for item in value]
    return change(value) if isinstance(value, str) else value


def _masked(secret: str) -> str:
    return secret if _VARIABLE.fullmatch(secret) else _MASK


def _masked_login(match: re.Match[str]) -> str:
    user, colon, password = match["login"].partition(":")
    if not colon:
        login = user if "ssh" in match["scheme"] else _masked(user)
    else:
        is_token = password in ("", "x-oauth-basic") or len(user) >= 32  # some hosts take it as the user
        login = f"{_masked(user) if is_token else user}:{password and _masked(password)}"
    return f"{match['scheme']}://{login}@"
