"""The path that `features.maps.feeder` had in an earlier release."""

import importlib
import sys

sys.modules[__name__] = importlib.import_module("wetlands_runtime.features.maps.feeder")
