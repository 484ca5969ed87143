"""The widget. Each slow step is a task, so the window never waits for one."""

from magicgui.widgets import create_widget
from napari.layers import Image
from napari.utils.notifications import show_error
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QFormLayout, QLabel, QProgressBar, QPushButton, QSpinBox, QWidget

from wetlands_runtime import EnvironmentManager, TaskEventType

from .segmentation import RECIPE, segment


class SegmentWidget(QWidget):
    # A task's listener runs on another thread. This signal brings its events to the window's thread.
    heard = Signal(object)

    def __init__(self, napari_viewer):
        super().__init__()
        self.viewer = napari_viewer
        self.manager = EnvironmentManager()
        self.env = self.steps = self.task = None
        self.is_canceled = False

        self.image = create_widget(annotation=Image)
        self.radius = QSpinBox(minimum=2, maximum=32, value=8, suffix=" pixels")
        self.run_button = QPushButton("Segment", clicked=self.run)
        self.cancel_button = QPushButton("Cancel", clicked=self.cancel, enabled=False)
        self.bar, self.status = QProgressBar(value=0), QLabel(wordWrap=True)
        form = QFormLayout(self)
        form.addRow("Image", self.image.native)
        form.addRow("Radius", self.radius)
        for widget in (self.run_button, self.cancel_button, self.bar, self.status):
            form.addRow(widget)
        self.heard.connect(self.on_event)

    def reset_choices(self, event=None):  # napari calls this when its layers change
        self.image.choices = [
            (layer.name, layer) for layer in self.viewer.layers if isinstance(layer, Image) and not layer.rgb
        ]

    def segment_layer(self, layer, radius):
        """Yield each task with its title. A task's result comes back when it has completed."""
        if self.env is None:
            env = yield "Building the environment", self.manager.submit_create("nuclei", RECIPE)
            self.env = yield "Starting the workers", env.submit_launch(max_workers=2)
        task = self.env.function(segment).submit_tiles(
            layer.data[0] if layer.multiscale else layer.data,
            tile=512 if layer.ndim == 2 else 128,
            overlap=3 * radius,
            args=(sum(layer.contrast_limits) / 2, radius),
            labels=True,
        )
        labels = yield "Segmenting", task
        place = {key: getattr(layer, key) for key in ("scale", "translate", "rotate", "shear", "affine")}
        self.viewer.add_labels(labels, name=f"{layer.name} nuclei", **place)

    def run(self):
        if self.image.value is None:
            self.status.setText("Open a greyscale image first.")
            return
        self.steps, self.is_canceled = self.segment_layer(self.image.value, self.radius.value()), False
        self.run_button.setEnabled(False)
        self.cancel_button.setEnabled(True)
        self.start_next(None)

    def cancel(self):
        self.is_canceled = True
        self.task.cancel(force=True)

    def start_next(self, result):
        try:
            self.title, self.task = self.steps.send(result)
        except StopIteration:
            self.finish("Done")
        except Exception as error:
            self.finish("Failed", error)
        else:
            self.show_progress()
            # The lambda keeps this widget alive until the task ends, even if the user closes it.
            self.task.listen(lambda event: self.heard.emit(event))

    def on_event(self, event):
        if event.type in (TaskEventType.STARTED, TaskEventType.UPDATE):
            self.show_progress()
        elif event.type is TaskEventType.FAILURE:
            self.finish("Failed", self.task.error)
        elif self.is_canceled or event.type is TaskEventType.CANCELATION:
            self.finish("Canceled")
        else:
            self.start_next(self.task.result)

    def show_progress(self):
        fraction = self.task.progress
        self.bar.setRange(0, 0 if fraction is None else 100)  # with no range, the bar only shows activity
        self.bar.setValue(round(100 * (fraction or 0)))
        self.status.setText(f"{self.title}\n{self.task.message or ''}")

    def finish(self, text, error=None):
        self.steps = self.task = None
        self.run_button.setEnabled(True)
        self.cancel_button.setEnabled(False)
        self.bar.setRange(0, 100)
        self.bar.setValue(100 if text == "Done" else 0)
        self.status.setText(text)
        if error is not None:
            show_error(str(error))
