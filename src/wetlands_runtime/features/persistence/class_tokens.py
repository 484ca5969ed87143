"""Give a class that goes by value the same token in every run of a script, for as long as it is unchanged.

A worker then has one copy of it for all those runs. So a resident that an earlier run made is an instance of
the class that this run sends, and comes back as one.
"""

from __future__ import annotations

import collections
import itertools

from .digests import Digest, Incomparable

_twins: dict[str, itertools.count[int]] = collections.defaultdict(itertools.count)  # equal, yet not the same


def token_for(cls: type) -> str | None:
    digest = Digest(has_tokens=False)
    try:
        digest.add_class(cls)
    except Incomparable:
        return None
    return f"{digest.text()[:32]}-{next(_twins[digest.text()])}"
