"""Runs in the second environment, on NumPy 2."""

import logging

from skimage import filters, measure, morphology


class Segmenter:
    """Stands for a model that takes a while to load. Each worker makes one, and keeps it for every tile."""

    def __init__(self, radius):
        self.footprint = morphology.disk(radius)
        logging.getLogger("segment").info("the model is ready")

    def choose_threshold(self, sample):
        return float(filters.threshold_otsu(sample))

    def label(self, tile, threshold):
        return measure.label(morphology.opening(tile > threshold, self.footprint))
