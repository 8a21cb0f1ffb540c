"""Settings that make a short-lived process quick. A library must not make them; a command may."""

import atexit
import gc
import sys


def tune() -> None:
    """Spare the imports and the exit the cycle collector."""
    if sys.argv[1:2] in (["fh"], ["ner"], ["demo"]):  # these leave no garbage to speak of
        gc.disable()
    atexit.register(gc.freeze)
