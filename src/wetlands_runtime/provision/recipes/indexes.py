"""Which package indexes a recipe searches, and by what rule when there are several."""

from __future__ import annotations

from collections.abc import Sequence
from urllib.parse import urlsplit

from . import entries
from .recipe import Recipe

# They hold old copies of common packages, which the safe rule would prefer. Nobody else can publish there.
_GPU_HOSTS = (
    "download.pytorch.org",
    "pypi.nvidia.com",
    "pypi.ngc.nvidia.com",
    "developer.download.nvidia.com",
)


def option_values(recipe: Recipe, option: str) -> list[str]:
    whole, alone = entries.select(recipe.get("pip", []))
    return [text.partition("=")[2] for text in whole + alone if text.partition("=")[0] == option]


def index_strategy(recipe: Recipe, other_indexes: Sequence[str] = ()) -> str | None:
    """The recipe's rule, or pip's if every extra index is PyTorch's or NVIDIA's. None leaves it to uv."""
    extra = option_values(recipe, "--extra-index-url")
    is_public = bool(extra) and all(map(_is_gpu_index, [*extra, *other_indexes]))
    return recipe.get("index_strategy") or ("unsafe-best-match" if is_public else None)


def _is_gpu_index(url: str) -> bool:
    try:
        parts = urlsplit(url)
    except ValueError:
        return False
    return parts.scheme == "https" and parts.netloc.lower() in _GPU_HOSTS
