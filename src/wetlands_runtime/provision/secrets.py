"""Keeping the passwords and tokens in addresses out of all that is shown or stored."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable
from typing import Any

_MASK = "****"

# The second form is a password with a bare slash. It makes the address invalid, so errors quote it.
_LOGIN = re.compile(r"(?P<scheme>\b[\w+.-]+)://(?P<login>[^/\s]*|[^/\s:@\[]+:(?!\d*/)[^\s@]*)@")
# conda's /t/TOKEN/. Further down a path, /t/ is more often the folder of packages whose names start with t.
_TOKEN = re.compile(
    r"(https?://[^/\s]+/t/|https?://\S+?/t/(?=[\w-]{16})(?!t[a-z_-]+/))([^/\s]+)(?![^/\s]|/\2-\d)"
)
_PARAMETER = re.compile(r"([?&]([\w.-]+)=)([^&#\s'\"`]+)")
_SECRET_WORD = re.compile(
    r"\w*(token|key|secret|pass|passwd|password|passphrase|passcode|credential|signature)s?\d*"
    r"|\w*pwd|o?auth|authorization|sig|pat"
)
_PLAIN_WORDS = (
    "bypass",
    "compass",
    "highpass",
    "lowpass",
    "bandpass",
    "monkey",
    "turkey",
    "hotkey",
    "oldpwd",
)
# A name that ends like this says where or whose a secret is, and not what it is.
_ABOUT_A_SECRET = (
    "user",
    "username",
    "name",
    "host",
    "url",
    "file",
    "path",
    "dir",
    "type",
    "provider",
    "sock",
)
# Such a key names a thing, and opens nothing.
_LOOKUP_KEY = re.compile(r"(project|cache|public|sort|partition|object|dataset)[_-]?key\b")
_VARIABLE = re.compile(r"\$\{\w+\}")


def hide(value: Any) -> Any:
    """Text or JSON data with its secrets masked. A `${VARIABLE}` that stands for one is kept."""

    def in_text(text: str) -> str:
        text = _LOGIN.sub(_masked_login, text)
        text = _TOKEN.sub(lambda match: match[1] + _masked(match[2]), text)
        return _PARAMETER.sub(lambda m: m[1] + _masked(m[3]) if _names_a_secret(m[2]) else m[0], text)

    return _in_each_text(value, in_text)


def unexpanded(value: Any) -> Any:
    """What a tool has said, with `${VARIABLE}` again wherever an address has the value of a secret one.

    That also covers a token in a place where no pattern would look for one.
    """

    def in_address(match: re.Match[str]) -> str:
        address = match[0]
        for name, secret in list(os.environ.items()):
            if len(secret) >= 8 and secret in address and _names_a_secret(name) and not os.path.isabs(secret):
                address = re.sub(
                    rf"(?<![A-Za-z0-9]){re.escape(secret)}(?![A-Za-z0-9])", f"${{{name}}}", address
                )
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


def unmask_plain(stored: Any, recipe: Any) -> Any:
    """`stored`, with the words of `recipe` again where an earlier version took them for secrets."""
    texts: list[str] = re.findall(r'"((?:[^"\\]|\\.)*)"', json.dumps(hide(recipe), ensure_ascii=False))

    def in_text(text: str) -> str:
        if _MASK not in text or text in texts:
            return text
        pattern = "[^/&#@]+".join(map(re.escape, text.split(_MASK)))
        return next((each for each in texts if re.fullmatch(pattern, each) and _MASK not in each), text)

    return _in_each_text(stored, in_text)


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


def _names_a_secret(name: str) -> bool:
    """Whether a variable or a parameter has such a name, going by whole words: GIT_AUTHOR_NAME has not."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
    words = re.findall(r"[a-z0-9]+", _LOOKUP_KEY.sub("", name))
    is_secret = any(_SECRET_WORD.fullmatch(word) and word not in _PLAIN_WORDS for word in words)
    return is_secret and words[-1] not in _ABOUT_A_SECRET


def _masked(secret: str) -> str:
    return secret if _VARIABLE.fullmatch(secret) else _MASK


def _masked_login(match: re.Match[str]) -> str:
    user, colon, password = match["login"].partition(":")
    if not colon:
        login = user if re.search("ssh|sftp|abfs|wasb", match["scheme"]) else _masked(user)
    else:
        is_token = password in ("", "x-oauth-basic") or len(user) >= 32  # some hosts take it as the user
        login = f"{_masked(user) if is_token else user}:{password and _masked(password)}"
    return f"{match['scheme']}://{login}@"
