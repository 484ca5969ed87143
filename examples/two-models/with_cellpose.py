"""Runs in the environment that has Cellpose, PyTorch and NumPy 2."""

from pathlib import Path

from cellpose import models


class Model:
    def __init__(self, name, diameter):
        """`name` is a published model, which Cellpose downloads once, or the file of a model of your own."""
        if Path(name).is_file():
            self.network = models.CellposeModel(gpu=True, pretrained_model=name)
        elif name in models.MODEL_NAMES:
            self.network = models.CellposeModel(gpu=True, model_type=name)
        else:  # Cellpose would take its default model instead
            raise ValueError(f"{name!r} is no file, and none of {', '.join(models.MODEL_NAMES)}.")
        self.diameter = diameter

    def segment(self, tile, low, high):
        pixels = (tile.astype("float32") - low) / (high - low)
        return self.network.eval(pixels, channels=[0, 0], diameter=self.diameter, normalize=False)[0]
