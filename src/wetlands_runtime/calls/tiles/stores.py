"""The path that `features.tiles.sources` had in an earlier release."""

import importlib
import sys

sys.modules[__name__] = importlib.import_module("wetlands_runtime.features.tiles.sources")
