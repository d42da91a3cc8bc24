"""Python's garbage collector, in the processes that terrakin owns. A user's own is left alone."""

import atexit
import gc


def collect_rarely() -> None:
    """Spare the seconds that go on sweeping the scientific stack's objects, at import and at exit."""
    gc.set_threshold(200_000, 20, 20)
    atexit.register(gc.freeze)
