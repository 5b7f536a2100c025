"""Of the factorizations that fit equally well, the one whose factors enclose the rows most tightly.

When no column belongs to one factor alone, as with spectra on a baseline, F Q and G Q⁻ᵀ fit alike for many Q.
The factors that span the least volume are the true ones if each factor is nearly absent from some rows.
"""

import numpy as np
from scipy.optimize import minimize

from rulenmf.core.arrays import Floats
from rulenmf.core.measures import shares

STIFFNESS = 1e4  # the price of a negative share: noise may put rows about 0.01 outside
MAX_STEPS = 300  # enough where there is a least volume; factors that hold only noise have none


def minimum_volume(F: Floats, G: Floats) -> Floats:
    """A G (n × k) with the same span and the least volume, under which the rows of F stay non-negative."""
    k, totals = F.shape[1], G.sum(axis=0)
    S = shares(F, G)
    if k == 1 or np.linalg.matrix_rank(S.T @ S, rtol=1e-8) < k:
        return G

    def keeping_totals(flat: Floats) -> Floats:
        Q = flat.reshape(k, k)
        return np.asarray(Q + (1 - Q.sum(axis=1, keepdims=True)) / k)

    def objective(flat: Floats) -> tuple[float, Floats]:
        Q = keeping_totals(flat)
        outside = np.minimum(S @ Q, 0)
        gradient = 2 * STIFFNESS * S.T @ outside / len(S) - np.linalg.pinv(Q).T
        value = STIFFNESS * np.vdot(outside, outside) / len(S) - np.linalg.slogdet(Q)[1]
        return float(value), (gradient - gradient.mean(axis=1, keepdims=True)).ravel()

    Q = keeping_totals(
        minimize(objective, np.eye(k).ravel(), jac=True, method="L-BFGS-B", options={"maxiter": MAX_STEPS}).x
    )
    return np.asarray(np.maximum(G / totals @ np.linalg.pinv(Q).T, 0) * totals.mean())
