"""A napari plugin that segments nuclei in an environment of its own."""
