"""rattler's caches, as the child process uses them: checked before use, and all there is when offline."""

from __future__ import annotations

import hashlib
import os
from pathlib import Path
from typing import Any

import platformdirs
import rattler
from rattler.exceptions import GatewayError
from rattler.networking import AddHeadersMiddleware

from ..errors import ProvisionError
from ..recipes import entries

OFFLINE_REMEDY = "Build once with a network, or add a local channel, or unset WETLANDS_OFFLINE."


def package_cache() -> Any:
    """rattler's own cache. A package that has lost a file there, or has had one changed, is fetched again."""
    usual = platformdirs.user_cache_path("rattler", appauthor=False, opinion=False) / "cache"
    folder = Path(os.environ.get("RATTLER_CACHE_DIR") or usual, "pkgs").absolute()
    folder.mkdir(parents=True, exist_ok=True)
    return rattler.PackageCache.new_layered([folder], validation_mode=rattler.ValidationMode.full())


def is_local(record: Any) -> bool:
    return bool(record.url.startswith("file:"))


def reread(record: Any, *, is_pinned: bool) -> None:
    """Give a local package the digest that its file has today, by which the cache knows whether it has it."""
    digest = hashlib.sha256()
    with open(entries.path_of(record.url), "rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    if is_pinned and record.sha256 not in (None, digest.digest()):
        raise ProvisionError(f"{record.url} is not the file that the lock pins. Run `pixi lock` again.")
    record.sha256 = digest.digest()


def offline_client() -> Any:
    """A client that sends no request, as for a package that turns out to be damaged in the cache."""

    def refuse(host: str, path: str) -> None:
        raise ProvisionError(f"{path.rpartition('/')[2]} is not whole in the cache. {OFFLINE_REMEDY}")

    return rattler.Client([AddHeadersMiddleware(refuse)])


class OfflineChannel:
    """A source for the solver that lists what is known of a channel with no network.

    Args:
        channel: The channel.
        gateway: One that reads only from folders and from the cache.
        cached: The index of the package cache, to list only what can be installed. None lists all.
    """

    def __init__(self, channel: Any, gateway: Any, cached: Any) -> None:
        self.channel = channel
        self._asked: set[str] = set()
        self._answered: set[str] = set()
        self._gateway = gateway
        self._cached = cached

    async def fetch_package_records(self, platform: Any, name: Any) -> list[Any]:
        self._asked.add(name.normalized)
        try:
            subdirs = await self._gateway.query(
                [self.channel], [platform], [name.normalized], recursive=False
            )
        except GatewayError:  # the cache has no such subdir, or no list of this package in it
            if self.channel.base_url.startswith("file:"):
                raise
            return []
        self._answered.add(name.normalized)
        records = [record for subdir in subdirs for record in subdir]
        return [r for r in records if self._cached is None or is_local(r) or self._cached.contains_record(r)]

    def gaps(self) -> str:
        """A line about the packages that the solver has asked for in vain, if there are any."""
        names = sorted(name for name in self._asked - self._answered if not name.startswith("__"))
        return f"\nThe cache does not know what {self.channel.base_url} has of {', '.join(names)}." * bool(
            names
        )

    def package_names(self, platform: Any) -> list[str]:
        return []  # only a search by pattern asks
