"""Where F and G start."""

import numpy as np

from rulenmf.core.arrays import Floats, Mask
from rulenmf.fitting.data import Data, Factors, gram, transposed
from rulenmf.fitting.lowrank import LowRank
from rulenmf.fitting.optimizers import affordable_sweeps
from rulenmf.fitting.penalties import NO_PENALTY


def random_start(m: int, n: int, k: int, seed: int) -> tuple[Floats, Floats]:
    """The paper's start: F (m × k), then G (n × k), uniform on [0, 1)."""
    rng = np.random.default_rng(seed)
    return rng.random((m, k)), rng.random((n, k))


def seed_of(seed: int, restart: int) -> int:
    """The first run takes the user's seed, and each later one a seed derived from it."""
    return int(np.random.SeedSequence([seed, restart]).generate_state(1)[0]) if restart else seed


def at_random(data: Data, k: int, seed: int) -> Factors:
    """`random_start`, with G scaled so that FGᵀ is about as large as X."""
    F, G = random_start(*data.shape, k, seed)
    return Factors(transposed(F), transposed(G, 4 / k))


def near_target(data: Data, target: Mask, noise: float, seed: int) -> Factors:
    """F̃ (given as k × m) plus uniform noise, and the G that fits it."""
    Ft = np.random.default_rng(seed).random(target.shape)
    Ft *= noise
    Ft += target
    return from_F(data, Ft)


def from_F(data: Data, Ft: Floats) -> Factors:
    """Fᵀ, with a G that fits it roughly."""
    Gt = np.zeros((len(Ft), data.shape[1]))
    FtF, FtX = gram(Ft), data.to_columns(Ft)
    for _ in range(2 if data.missing is None else 10):
        NO_PENALTY.descend(FtF, data.with_imputed(FtX, Ft, Gt), Gt, _sweeps(data, Gt))
    return Factors(Ft, Gt)


def from_G(data: Data, Gt: Floats) -> Factors:
    """Gᵀ, with an F that fits it roughly."""
    Ft = np.zeros((len(Gt), data.shape[0]))
    for _ in range(2 if data.missing is None else 10):
        NO_PENALTY.descend(gram(Gt), data.to_rows(Gt, Ft), Ft, _sweeps(data, Ft))
    return Factors(Ft, Gt)


def _sweeps(data: Data, W: Floats) -> int:
    return 1 + affordable_sweeps(len(W), W.shape[1], data.X.cost)


def nndsvd(reduced: LowRank, data: Data, k: int, seed: int) -> Factors:
    """The larger-signed part of each singular pair of X (Boutsidis and Gallopoulos 2008).

    Factors past the rank of X start small and random.
    """
    Ft, Gt = at_random(data, k, seed)
    Gt *= 1e-3
    sigmas = np.linalg.norm(reduced.L, axis=1)
    for j in np.flatnonzero(sigmas > 1e-12 * sigmas[0]):
        parts = [(np.maximum(sign * reduced.L[j], 0), np.maximum(sign * reduced.R[j], 0)) for sign in (1, -1)]
        f, g = max(parts, key=lambda part: float(np.linalg.norm(part[0]) * np.linalg.norm(part[1])))
        if f.any():
            Ft[j], Gt[j] = f / f.max(), g * (f.max() / data.scale)
    return Factors(Ft, Gt)


def without_zeros(W: Floats) -> Floats:
    """Multiplicative updates are slow to lift an entry off 0."""
    return np.asarray(np.maximum(W, 0.01 * W.mean(axis=0) + 1e-6))
