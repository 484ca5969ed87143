"""Uses the example plugin in real napari, as a user would. Prints what it saw, as JSON.

The one argument is where to save a screenshot, which is how the manual's is made.
"""

import collections
import gc
import json
import sys
import threading
import time

import napari
import numpy as np
import psutil
from qtpy.QtCore import QEventLoop, Qt, QTimer
from qtpy.QtTest import QTest

RADIUS, SPACING = 11, 48
started_by_window, waits = [], []


def note_processes(event, arguments):
    if event == "subprocess.Popen" and threading.current_thread() is threading.main_thread():
        started_by_window.append(str(arguments[1]))


def note_waits(frame, event, _):
    """Note each function of the library's that waits or sleeps, on the window's thread."""
    if event == "call" and frame.f_code.co_name.lstrip("_").startswith(("wait", "sleep", "join")):
        # `run_whole` only hands a few lines to another thread, where Ctrl-C cannot cut them short.
        is_handover = frame.f_back.f_code.co_name == "run_whole"
        if frame.f_globals.get("__name__", "").startswith("wetlands_") and not is_handover:
            waits.append(f"{frame.f_globals['__name__']}.{frame.f_code.co_name}")


def nuclei(size):
    """A noisy image of discs on a shaken grid, and their centres."""
    random = np.random.default_rng(0)
    grid = np.mgrid[SPACING // 2 : size - RADIUS : SPACING, SPACING // 2 : size - RADIUS : SPACING]
    centres = grid.reshape(2, -1).T + random.integers(-9, 10, (grid[0].size, 2))
    image = random.normal(200, 40, (size, size))
    y, x = np.ogrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1]
    for row, column in centres:
        disc = np.hypot(y / random.uniform(0.8, 1), x / random.uniform(0.8, 1)) <= RADIUS
        image[row - RADIUS : row + RADIUS + 1, column - RADIUS : column + RADIUS + 1] += 900 * disc
    return image.clip(0).astype(np.uint16), centres


class HeldImage:
    """An image on a slow disk: the read of its last tile waits until `gate` is set."""

    def __init__(self, data):
        self.data, self.shape, self.dtype, self.ndim = data, data.shape, data.dtype, data.ndim
        self.size = data.size
        self.gate = threading.Event()

    def __getitem__(self, key):
        if (
            threading.current_thread() is not threading.main_thread()
            and min(key[0].start, key[1].start) > 900
        ):
            self.gate.wait(120)
        return self.data[key]


def click(button):
    assert button.isEnabled(), button.text()
    QTest.mouseClick(button, Qt.MouseButton.LeftButton)


def run_until(widget, condition):
    """Run the event loop. Return the bar's values by the step's title."""
    loop, timer, seen = QEventLoop(), QTimer(interval=5), collections.defaultdict(list)
    deadline = time.monotonic() + 240

    def look():
        values = seen[widget.status.text().partition("\n")[0]]
        if widget.bar.value() not in values:
            values.append(widget.bar.value())
        if condition() or time.monotonic() > deadline:
            loop.quit()

    timer.timeout.connect(look)
    timer.start()
    loop.exec()
    timer.stop()
    return dict(seen)


def main(screenshot):
    viewer = napari.Viewer()
    viewer.window.resize(1100, 640)
    _, widget = viewer.window.add_plugin_dock_widget("wetlands-nuclei", "Segment nuclei")
    is_idle, report = widget.run_button.isEnabled, {}
    click(widget.run_button)
    report["without an image"] = widget.status.text()

    image, centres = nuclei(1056)
    held = HeldImage(image)
    slow = viewer.add_image(held, name="next well", contrast_limits=(0, 1200), scale=(0.5, 0.5))
    chosen = viewer.add_image(image, name="cells", contrast_limits=(0, 1200), scale=(0.5, 0.5))
    slow.visible = False
    viewer.reset_view()
    QTest.qWait(200)
    sys.addaudithook(note_processes)
    sys.setprofile(note_waits)

    click(widget.run_button)
    click(widget.cancel_button)
    run_until(widget, is_idle)
    report["canceled while building"] = widget.status.text()

    widget.image.value = chosen
    click(widget.run_button)
    report["steps"] = run_until(widget, is_idle)
    sys.setprofile(None)  # the next lines call the worker, and wait for it
    layer = viewer.layers["cells nuclei"]
    report["one label for each nucleus"] = sorted(layer.data[tuple(centres.T)]) == [
        *range(1, len(centres) + 1)
    ]
    report["labels"] = [type(layer).__name__, int(layer.data.max()) - len(centres), layer.scale.tolist()]
    report["versions"] = [sys.version_info[:2], widget.env.execute("sysconfig", "get_python_version")]
    report["worker's modules"] = widget.env.function(lambda: sorted(sys.modules))()

    widget.image.value = slow
    click(widget.run_button)
    run_until(widget, lambda: widget.bar.value() > 0 or is_idle())
    report["progress"] = widget.bar.value()
    QTest.qWait(500)
    viewer.window.screenshot(screenshot, flash=False)
    click(widget.cancel_button)
    held.gate.set()
    run_until(widget, is_idle)
    report["canceled while segmenting"] = widget.status.text()
    report["processes"] = [child.pid for child in psutil.Process().children(recursive=True)]
    report["layers"] = [each.name for each in viewer.layers]

    held.gate.clear()
    click(widget.run_button)
    task = widget.task
    viewer.window.remove_dock_widget(widget)
    widget = is_idle = None
    QTest.qWait(100)
    gc.collect()
    held.gate.set()
    while not task.status.is_finished():
        QTest.qWait(20)
    QTest.qWait(100)
    report["closed while segmenting"] = task.status.name
    report["started by the window's thread"] = started_by_window
    report["waits of the window's thread"] = waits
    viewer.close()
    print(json.dumps(report))


if __name__ == "__main__":
    main(sys.argv[1])
