"""The vector operations that the kernels use: those of `llvm`, or else the slower ones of `portable`.

`llvm` leans on parts of Numba that may change. The others serve if it cannot be imported, if Numba's
compiler is off, or if RULENMF_PORTABLE_KERNELS is set.
"""

from importlib import import_module
from typing import Any

from rulenmf.fitting.kernels import portable
from rulenmf.fitting.kernels.compiling import PORTABLE

try:
    _chosen: Any = portable if PORTABLE else import_module("rulenmf.fitting.kernels.llvm")
except (ImportError, AttributeError):
    _chosen = portable

load, store, splat, where_negative = _chosen.load, _chosen.store, _chosen.splat, _chosen.where_negative
sums, total, log, combine = _chosen.sums, _chosen.total, _chosen.log, _chosen.combine
