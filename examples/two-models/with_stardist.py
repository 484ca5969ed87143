"""Runs in the environment that has StarDist, TensorFlow and NumPy 1."""

from pathlib import Path

from stardist.models import StarDist2D


class Model:
    def __init__(self, name):
        """`name` is a published model, which StarDist downloads once, or the folder of your own model."""
        folder = Path(name).resolve()
        if folder.is_dir():
            self.network = StarDist2D(None, name=folder.name, basedir=str(folder.parent))
        else:
            self.network = StarDist2D.from_pretrained(name)

    def segment(self, tile, low, high):
        labels, _ = self.network.predict_instances((tile.astype("float32") - low) / (high - low))
        return labels
