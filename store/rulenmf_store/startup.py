"""Starting a long-lived process quickly."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def fast_imports() -> Iterator[None]:
    """Pause the garbage collector, which otherwise takes a fifth of the time of large imports."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()  # modules live for ever, so later collections can skip them too
        gc.enable()
