"""Makes one Ctrl-C enough.

Python raises `KeyboardInterrupt` wherever the program happens to be. In a finaliser, or in JAX's
garbage collection callback, it is dropped, and inside a lock it can turn into another error.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class _Handler:
    """Python's own handler, with a memory."""

    pressed = patient = False

    def __call__(self, *_: object) -> None:
        waits, self.pressed = self.patient and not self.pressed, True
        if not waits:
            raise KeyboardInterrupt

    def stop_if_pressed(self) -> None:
        if self.pressed:
            raise KeyboardInterrupt


@contextmanager
def remembering_interrupts(patient: bool = False) -> Iterator[Callable[[], None]]:
    """Yield a check that raises a dropped Ctrl-C again, as does the end of the block.

    With `patient`, the first Ctrl-C waits for the end of the block; a second does not.
    A handler that the program has set for itself stays in charge.
    """
    on_main_thread = threading.current_thread() is threading.main_thread()
    outer = signal.getsignal(signal.SIGINT) if on_main_thread else None
    handler = outer if isinstance(outer, _Handler) else _Handler()
    was_patient, handler.patient = handler.patient, patient
    try:
        if outer is signal.default_int_handler:
            signal.signal(signal.SIGINT, handler)
        yield handler.stop_if_pressed
    finally:
        handler.patient = was_patient
        if outer is signal.default_int_handler and signal.getsignal(signal.SIGINT) is handler:
            signal.signal(signal.SIGINT, outer)
        handler.stop_if_pressed()
