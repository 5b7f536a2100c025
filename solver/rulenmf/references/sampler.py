"""Markov chain Monte Carlo for one row's amounts, under a spike-and-slab prior.

Similar profiles make the posterior a narrow ridge. So each move changes one amount and lets the other
profiles that are present make up for it, along their weighted least-squares direction. Moves are proposed
from a quadratic approximation of the log likelihood, and cost nothing per column. Few counts are far from
Gaussian, so where a row has `sizes`, the negative binomial likelihood has the last word.
"""

from typing import NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats, Indices, Mask
from rulenmf.fitting.kernels.compiling import inlined, kernel

SLAB_DF = 6.0  # The slab is Student's t on the log scale, so a row may be unlike its cohort.
_LOG_T_CONSTANT = -0.9604182557518478  # log of that density at 0
_REMOVAL = 0.3  # how often a move proposes to remove a profile that is present
_HOPELESS = 10.0  # A move that the approximation rejects by this much, in log odds, gets no exact test.
_BACKGROUND = 1e-3  # of a row's mean count is expected anywhere, so one stray count forces no profile in


class Likelihood(NamedTuple):
    """One row's. Its log is about `linear`·a − a·`gram`·a / 2, for amounts a."""

    gram: Floats  # k × k
    linear: Floats
    profiles: Floats  # k × n, each summing to 1
    counts: Floats
    sizes: Floats  # of the negative binomial, by column; 0 for a missing cell; empty to use the approximation
    power: float  # the exact likelihood is raised to this
    background: float


class Slabs(NamedTuple):
    """One row's prior, by profile: the log odds of presence, and the centre and scale of the log amount."""

    odds: Floats
    centres: Floats
    scales: Floats


class Scratch(NamedTuple):
    """Arrays that the moves reuse."""

    helps: Mask  # the profiles that may make up for a change
    helpers: Indices  # those of them that are present; the last entry is their number
    stiffness: Floats  # about the prior's precision, so that a profile known to be small helps little
    factor: Floats  # Cholesky, of the helpers' block of `gram`
    direction: Floats
    trial: Floats
    fitted: Floats


@kernel
def likelihood_of(profiles: Floats, x: Floats, weights: Floats, sizes: Floats, power: float) -> Likelihood:
    weighted = profiles * weights
    return Likelihood(weighted @ profiles.T, weighted @ x, profiles, x, sizes, power, _BACKGROUND * x.mean())


@kernel
def least_squares(profiles: Floats, X: Floats, weights: Floats, amounts: Floats) -> None:
    """Move each row of `amounts` towards its weighted non-negative least squares, by coordinate descent."""
    for row in range(len(X)):
        data, a = likelihood_of(profiles, X[row], weights[row], X[row, :0], 1.0), amounts[row]
        slope = data.linear - data.gram @ a
        for _ in range(100):
            for at in range(len(a)):
                step = max(slope[at] / data.gram[at, at], -a[at]) if data.gram[at, at] > 0 else -a[at]
                if step != 0:
                    a[at] += step
                    for other in range(len(a)):
                        slope[other] -= step * data.gram[at, other]


@kernel
def sample(
    profiles: Floats,
    sweeps: int,
    seeds: Indices,
    X: Floats,
    weights: Floats,
    sizes: Floats,
    powers: Floats,
    priors: Floats,
    amounts: Floats,
) -> Floats:
    """Rows × sweeps × k draws. Each chain starts from its row of `amounts`, and leaves its last draw there.

    `priors` is rows × 3 × k, in the order of `Slabs`.
    """
    k, n = profiles.shape
    draws = np.zeros((len(X), sweeps, k))
    for row in range(len(X)):
        if not X[row].any():
            amounts[row] = 0
            continue
        np.random.seed(seeds[row])  # noqa: NPY002 (Numba's generator, which belongs to this thread)
        data = likelihood_of(profiles, X[row], weights[row], sizes[row], powers[row])
        prior, a = Slabs(priors[row, 0], priors[row, 1], priors[row, 2]), amounts[row]
        stiffness = (np.exp(prior.centres) * np.sinh(prior.scales)) ** -2.0 + 1e-9 * np.diag(data.gram)
        work = Scratch(
            np.ones(k, np.bool_), np.zeros(k + 1, np.intp), stiffness, np.empty((k, k)),
            np.empty(k), np.empty(k), np.empty(n),
        )  # fmt: skip
        current = _log_likelihood(data, a, work.fitted)
        for sweep in range(sweeps):
            for at in range(k):  # now and then only some help, since one that is nearly 0 blocks a move
                work.helps[at] = sweep % 3 != 2 or _uniform() < 0.5
            current = _sweep(data, prior, a, work, current)
            draws[row, sweep] = a
    return draws


@inlined
def _uniform() -> float:
    return np.random.random()  # noqa: NPY002


@kernel
def _sweep(data: Likelihood, prior: Slabs, a: Floats, work: Scratch, current: float) -> float:
    """Add, remove or resize each profile, then try to exchange some that are present for absent ones."""
    k = len(a)
    for at in range(k):
        current = _move(data, prior, a, work, current, at, at)
    present = int(np.count_nonzero(a))
    for _ in range(min(present, k - present)):
        old, new = _pick(a, True, present), _pick(a, False, k - present)
        current = _move(data, prior, a, work, current, old, new)
    return current


@inlined
def _pick(a: Floats, present: bool, among: int) -> int:
    left = int(_uniform() * among)
    for at in range(len(a)):
        left -= (a[at] > 0) == present
        if left < 0:
            break
    return at


@inlined
def _move(
    data: Likelihood, prior: Slabs, a: Floats, work: Scratch, current: float, old: int, new: int
) -> float:
    """One Metropolis-Hastings step, which takes `old` out and may put `new` in. Gives the log likelihood."""
    _choose_helpers(data.gram, a, work, old)
    trial = work.trial
    for at in range(len(a)):
        trial[at] = a[at]
    slope, curvature = _line(data, trial, work, old)
    gain = ratio = 0.0
    if a[old] > 0:
        slope += curvature * a[old]
        _shift(trial, work, old, -a[old])
        gain -= a[old] * (slope - curvature * a[old] / 2)
        ratio -= _log_weight(a[old], slope, curvature, prior, old)
    if old != new:
        slope, curvature = _line(data, trial, work, new)
    if old == new and a[old] > 0 and _uniform() < _REMOVAL:
        ratio -= np.log(_REMOVAL)
    else:
        amount = _propose(slope, curvature, prior, new)
        _shift(trial, work, new, amount)
        gain += amount * (slope - curvature * amount / 2)
        ratio += _log_weight(amount, slope, curvature, prior, new) + (0 if a[old] else np.log(_REMOVAL))
    needed = np.log(1 - _uniform()) - ratio
    if gain < needed - 2 * _HOPELESS:
        return current
    for at in work.helpers[: work.helpers[-1]]:
        if trial[at] <= 0:
            return current
        needed += _log_slab(a[at], prior, at) - _log_slab(trial[at], prior, at)
    if len(data.sizes) and gain > needed - _HOPELESS:
        gain = _log_likelihood(data, trial, work.fitted) - current
    if gain < needed:
        return current
    for at in range(len(a)):
        a[at] = trial[at]
    return current + gain


@inlined
def _choose_helpers(gram: Floats, a: Floats, work: Scratch, but: int) -> None:
    """Rows of the Cholesky factor are kept as far as the helpers are the same as in the last move."""
    helpers, factor = work.helpers, work.factor
    count, same = 0, True
    for at in range(len(a)):
        if a[at] > 0 and at != but and work.helps[at]:
            same = same and count < helpers[-1] and helpers[count] == at
            if not same:
                helpers[count] = at
                for j in range(count + 1):
                    rest = gram[at, helpers[j]]
                    for i in range(j):
                        rest -= factor[count, i] * factor[j, i]
                    if j < count:
                        factor[count, j] = rest * factor[j, j]
                    else:  # the diagonal holds reciprocals
                        factor[j, j] = 1 / np.sqrt(max(rest, 0.0) + work.stiffness[at])
            count += 1
    helpers[-1] = count


@inlined
def _line(data: Likelihood, a: Floats, work: Scratch, at: int) -> tuple[float, float]:
    """Set how much each helper gives way to one unit of `at`. Gives the slope and curvature along that."""
    helpers, factor, d, count = work.helpers, work.factor, work.direction, work.helpers[-1]
    curvature = data.gram[at, at]
    for i in range(count):
        rest = data.gram[at, helpers[i]]
        for j in range(i):
            rest -= factor[i, j] * d[j]
        d[i] = rest * factor[i, i]
        curvature -= d[i] ** 2
    for i in range(count - 1, -1, -1):
        rest = d[i]
        for j in range(i + 1, count):
            rest -= factor[j, i] * d[j]
        d[i] = rest * factor[i, i]
        curvature -= work.stiffness[helpers[i]] * d[i] ** 2
    slope = _slope(data, a, at)
    for i in range(count):
        slope -= d[i] * _slope(data, a, helpers[i])
    return slope, max(curvature, 1e-12 * data.gram[at, at], 1e-200)


@inlined
def _slope(data: Likelihood, a: Floats, at: int) -> float:
    slope: float = data.linear[at]
    for other in range(len(a)):
        slope -= data.gram[at, other] * a[other]
    return slope


@inlined
def _shift(a: Floats, work: Scratch, at: int, by: float) -> None:
    a[at] += by
    for i in range(work.helpers[-1]):
        a[work.helpers[i]] -= by * work.direction[i]


@inlined
def _propose(slope: float, curvature: float, prior: Slabs, at: int) -> float:
    """From a log-normal like the slab, or from the likelihood folded at 0: either may be the narrower."""
    normal = np.random.standard_normal()  # noqa: NPY002
    if _uniform() < 0.5:
        return float(np.exp(prior.centres[at] + prior.scales[at] * normal))
    return float(abs(max(slope, 0.0) / curvature + normal / np.sqrt(curvature)))


@inlined
def _log_weight(amount: float, slope: float, curvature: float, prior: Slabs, at: int) -> float:
    """log(prior odds of this amount against none / density of `_propose`)."""
    peak, z = max(slope, 0.0) / curvature, (np.log(amount) - prior.centres[at]) / prior.scales[at]
    folded = np.exp(-curvature * (amount - peak) ** 2 / 2) + np.exp(-curvature * (amount + peak) ** 2 / 2)
    proposal = np.exp(-z * z / 2) + folded * np.sqrt(curvature) * amount * prior.scales[at] + 1e-300
    slab = _LOG_T_CONSTANT - (SLAB_DF + 1) / 2 * np.log(1 + z * z / SLAB_DF)
    return float(prior.odds[at] + slab - np.log(proposal / np.sqrt(8 * np.pi)))


@inlined
def _log_slab(amount: float, prior: Slabs, at: int) -> float:
    """Up to a constant."""
    log = np.log(amount)
    z = (log - prior.centres[at]) / prior.scales[at]
    return float(-log - (SLAB_DF + 1) / 2 * np.log(1 + z * z / SLAB_DF))


@kernel
def _log_likelihood(data: Likelihood, a: Floats, fitted: Floats) -> float:
    """Negative binomial, up to a constant. 0 for a row without `sizes`."""
    if not len(data.sizes):
        return 0.0
    fitted[:] = data.background
    for at in range(len(a)):
        if a[at] > 0:
            for j in range(len(fitted)):
                fitted[j] += a[at] * data.profiles[at, j]
    total = 0.0
    for j in range(len(fitted)):
        total -= (data.counts[j] + data.sizes[j]) * np.log(fitted[j] + data.sizes[j])
        if data.counts[j]:
            total += data.counts[j] * np.log(fitted[j])
    return total * data.power
