"""Products of a few vectors with a wide dense matrix.

BLAS first copies the matrix into a layout of its own, which for so few vectors takes longer than the product.
These read it once, four rows and three vectors at a time. Where a group is short, its last member repeats.
"""

import numpy as np

from rulenmf.fitting.kernels.compiling import Singles, kernel

MAX_VECTORS, MIN_COLUMNS = 6, 256
_STRETCH = 1024  # columns, so that the sums stay in the first-level cache


@kernel
def times_transposed(V: Singles, M: Singles, out: Singles, start: int, stop: int) -> None:
    """Columns `start` to `stop` of V Mᵀ."""
    for i in range(start, stop, 4):
        i1, i2, i3 = min(i + 1, stop - 1), min(i + 2, stop - 1), min(i + 3, stop - 1)
        a, b, c, d = M[i], M[i1], M[i2], M[i3]
        for j in range(0, len(V), 3):
            j1, j2 = min(j + 1, len(V) - 1), min(j + 2, len(V) - 1)
            u, v, w = V[j], V[j1], V[j2]
            ua = ub = uc = ud = va = vb = vc = vd = wa = wb = wc = wd = np.float32(0)
            for at in range(len(a)):
                ua, ub, uc, ud = (
                    ua + u[at] * a[at],
                    ub + u[at] * b[at],
                    uc + u[at] * c[at],
                    ud + u[at] * d[at],
                )
                va, vb, vc, vd = (
                    va + v[at] * a[at],
                    vb + v[at] * b[at],
                    vc + v[at] * c[at],
                    vd + v[at] * d[at],
                )
                wa, wb, wc, wd = (
                    wa + w[at] * a[at],
                    wb + w[at] * b[at],
                    wc + w[at] * c[at],
                    wd + w[at] * d[at],
                )
            out[j, i], out[j, i1], out[j, i2], out[j, i3] = ua, ub, uc, ud
            out[j1, i], out[j1, i1], out[j1, i2], out[j1, i3] = va, vb, vc, vd
            out[j2, i], out[j2, i1], out[j2, i2], out[j2, i3] = wa, wb, wc, wd


@kernel
def times(V: Singles, M: Singles, out: Singles, start: int, stop: int) -> None:
    """Columns `start` to `stop` of V M, added to `out`."""
    weights = np.zeros((len(V), len(M) + 3), np.float32)
    weights[:, : len(M)] = V
    for first in range(start, stop, _STRETCH):
        end = min(first + _STRETCH, stop)
        for i in range(0, len(M), 4):
            i1, i2, i3 = min(i + 1, len(M) - 1), min(i + 2, len(M) - 1), min(i + 3, len(M) - 1)
            a, b, c, d = M[i, first:end], M[i1, first:end], M[i2, first:end], M[i3, first:end]
            for j in range(len(V)):
                sums, p, q, r, s = (
                    out[j, first:end],
                    weights[j, i],
                    weights[j, i + 1],
                    weights[j, i + 2],
                    weights[j, i + 3],
                )
                for at in range(len(sums)):
                    sums[at] += p * a[at] + q * b[at] + r * c[at] + s * d[at]
