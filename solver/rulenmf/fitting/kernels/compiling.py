"""How the kernels are compiled."""

import os
from collections.abc import Callable
from functools import partial
from typing import ParamSpec, TypeAlias, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

from rulenmf.core.arrays import Floats

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Singles: TypeAlias = NDArray[np.float32]

# Rows of a factor that a kernel updates side by side: enough to fill the vector registers, and few
# enough that k of them stay in the first-level cache.
LANES = 64
WIDTH = 8  # float32 values in a vector
PORTABLE = os.environ.get("RULENMF_PORTABLE_KERNELS", "0") not in ("", "0") or bool(numba.config.DISABLE_JIT)


def kernel(function: Callable[Arguments, Result], **options: bool) -> Callable[Arguments, Result]:
    """Compile on first use. The code releases the GIL, and is kept on disk wherever that is possible."""
    jit = partial(
        numba.njit, nogil=True, fastmath=True, error_model="numpy", no_cfunc_wrapper=True, **options
    )
    compiled: Callable[Arguments, Result]
    try:
        compiled = jit(cache=not PORTABLE)(function)  # the cache cannot tell the two kinds apart
    except RuntimeError:  # no cache folder is writable
        compiled = jit()(function)
    return compiled


def inlined(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A kernel that becomes part of its callers, so that their constant arguments simplify it."""
    return kernel(function, forceinline=True)


@kernel
def new_tile(height: int) -> Floats:
    """A height × LANES array that starts on a cache line."""
    memory = np.empty(height * LANES + 8)
    start = -np.int64(memory.ctypes.data // 8) % 8
    return memory[start : start + height * LANES].reshape(height, LANES)
