"""Where F and G start."""

import numpy as np

from rulenmf.core.arrays import Floats, Mask
from rulenmf.fitting.data import Factors, ScaledMatrix, gram, transposed
from rulenmf.fitting.descent import OnIteration, Scheme, Stop, descend
from rulenmf.fitting.lowrank import LowRank
from rulenmf.fitting.optimizers import affordable_sweeps, joint
from rulenmf.fitting.penalties import NO_PENALTY


def random_start(m: int, n: int, k: int, seed: int) -> tuple[Floats, Floats]:
    """The paper's start: F (m × k), then G (n × k), uniform on [0, 1)."""
    rng = np.random.default_rng(seed)
    return rng.random((m, k)), rng.random((n, k))


def seed_of(seed: int, restart: int) -> int:
    """The first run takes the user's seed, and each later one a seed derived from it."""
    return int(np.random.SeedSequence([seed, restart]).generate_state(1)[0]) if restart else seed


def at_random(data: ScaledMatrix, k: int, seed: int) -> Factors:
    """`random_start`, with G scaled so that FGᵀ is about as large as X."""
    F, G = random_start(*data.shape, k, seed)
    return Factors(transposed(F), transposed(G, 4 / k))


def near_target(data: ScaledMatrix, target: Mask, noise: float, seed: int) -> Factors:
    """F̃ (given as k × m) plus uniform noise, and the G that fits it."""
    Ft = np.random.default_rng(seed).random(target.shape)
    Ft *= noise
    Ft += target
    return from_F(data, Ft)


def from_F(data: ScaledMatrix, Ft: Floats) -> Factors:
    """Fᵀ, with a G that fits it roughly."""
    Gt = np.zeros((len(Ft), data.shape[1]))
    FtF, FtX = gram(Ft), data.to_columns(Ft)
    for _ in range(2 if data.missing is None else 10):
        NO_PENALTY.descend(FtF, data.with_imputed(FtX, Ft, Gt), Gt, _sweeps(data, Gt))
    return Factors(Ft, Gt)


def from_G(data: ScaledMatrix, Gt: Floats) -> Factors:
    """Gᵀ, with an F that fits it roughly."""
    Ft = np.zeros((len(Gt), data.shape[0]))
    for _ in range(2 if data.missing is None else 10):
        NO_PENALTY.descend(gram(Gt), data.to_rows(Gt, Ft), Ft, _sweeps(data, Ft))
    return Factors(Ft, Gt)


def _sweeps(data: ScaledMatrix, W: Floats) -> int:
    return 1 + affordable_sweeps(len(W), W.shape[1], data.X.cost)


def nndsvd(reduced: LowRank, data: ScaledMatrix, k: int, seed: int) -> Factors:
    """The larger-signed part of each singular pair of X (Boutsidis and Gallopoulos 2008).

    Factors past the rank of X start small and random.
    """
    L, R = reduced
    # The two parts of a vector are orthogonal, so the negative one has the rest of its squares.
    squares, positive = [np.vecdot(W, W) for W in (L, R)], [np.vecdot(np.maximum(W, 0), W) for W in (L, R)]
    larger = positive[0] * positive[1] >= (squares[0] - positive[0]) * (squares[1] - positive[1])
    Ft, Gt = (np.maximum(W * np.where(larger, 1.0, -1.0)[:, None], 0) for W in (L, R))
    peaks = Ft.max(axis=1, keepdims=True)
    found = np.flatnonzero((squares[0] > 1e-24 * squares[0][0]) & (peaks[:, 0] > 0))
    Ft /= np.where(peaks > 0, peaks, 1)
    Gt *= peaks / data.scale
    if len(found) == k:
        return Factors(Ft, Gt)
    start = at_random(data, k, seed)
    start.Gt[:] *= 1e-3
    start.Ft[found], start.Gt[found] = Ft[found], Gt[found]
    return start


def fit_roughly(data: ScaledMatrix, start: Factors, stop: Stop, report: OnIteration) -> Factors:
    """A short fit without rules, to a stand-in for X. Its objective is not reported."""
    scheme = Scheme(joint(2), joint(2), accelerated=True)
    return descend(data, scheme, NO_PENALTY, start, stop, lambda step, _: report(step, None)).factors


def without_zeros(W: Floats) -> Floats:
    """Multiplicative updates are slow to lift an entry off 0."""
    return np.asarray(np.maximum(W, 0.01 * W.mean(axis=0) + 1e-6))
