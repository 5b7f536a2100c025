"""What the catalogue lacks: finding a misfit that rows share, and fitting further profiles to it."""

from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats
from rulenmf.core.measures import cosines
from rulenmf.core.progress import pulse
from rulenmf.options import MAX_AUTO_NEW_FACTORS
from rulenmf.references.cohort import Cohort, Learned, learn
from rulenmf.references.noise import DenseRows

MIN_ROWS = 5
SIGN_FLIPS = 5
MARGIN = 1.4  # over the largest flipped eigenvalue; fitting and skewed noise alone give up to about 1.15
MIN_SIZE = 0.01  # With enough rows, any catalogue is significantly wrong.
SMALL_ERROR, SIZE_OF_SMALL_ERRORS = 0.2, 0.04  # of a profile's entries, and the misfit that they cause
SAME_PROFILE = 0.95  # a cosine


class Misfit(NamedTuple):
    """The leading principal component of the standardised residuals, uncentred."""

    strength: float  # its eigenvalue, over the largest that is found when the residuals get random signs
    strength_if_corrected: float  # the same, once each entry of each profile may be a little off
    size: float  # the part of a row's total that it misplaces, averaged over the rows
    rows: Floats  # how strongly each row shows it
    excess: Floats  # by column; positive where X has more than was fitted

    @property
    def matters(self) -> bool:
        return self.strength > MARGIN and self.size > MIN_SIZE

    @property
    def lacks_profile(self) -> bool:
        """Whether it is more than small errors in the known profiles would cause."""
        return self.matters and (self.strength_if_corrected > MARGIN or self.size > SIZE_OF_SMALL_ERRORS)


def common_misfit(rows: DenseRows, learned: Learned, seed: int) -> Misfit:
    """Parallel analysis by sign flips, which allows for cells of unequal variance."""
    (cohort, amounts), rng = learned, np.random.default_rng(seed)
    spread = np.sqrt(cohort.noise.variances(rows, amounts, cohort.profiles))
    residuals = rows.observed * (rows.values - amounts @ cohort.profiles) / spread
    levels = np.maximum(np.sqrt((residuals**2).mean(axis=1, keepdims=True)), 1e-100)
    residuals, spread = (residuals / levels).clip(-4, 4), spread * levels
    eigenvalue, scores, loadings = _leading(residuals)
    strength = _against_chance(eigenvalue, residuals, rng)
    corrected = _without_small_errors(residuals, rows.observed / spread, amounts, cohort.profiles)
    pattern = np.outer(scores, loadings) * spread / rows.values.sum(axis=1, keepdims=True)
    size = float(np.abs(pattern).sum(axis=1).mean() / 2 * np.sqrt(1 - 1 / max(strength, 1)))
    return Misfit(
        strength, _against_chance(_leading(corrected)[0], corrected, rng), size, scores, scores @ pattern
    )


def _against_chance(eigenvalue: float, residuals: Floats, rng: np.random.Generator) -> float:
    chance = max(_leading(residuals * rng.choice([-1, 1], residuals.shape))[0] for _ in range(SIGN_FLIPS))
    return eigenvalue / chance if chance and len(residuals) >= MIN_ROWS else 0.0


def _without_small_errors(residuals: Floats, precision: Floats, amounts: Floats, profiles: Floats) -> Floats:
    """What is left after a ridge regression of each column's residuals on what the profiles supply."""
    left, ridge = residuals.copy(), np.eye(len(profiles)) / SMALL_ERROR**2
    for at in range(left.shape[1]):
        pulse()
        supplied = amounts * profiles[:, at] * precision[:, [at]]
        left[:, at] -= supplied @ np.linalg.solve(supplied.T @ supplied + ridge, supplied.T @ left[:, at])
    return left


def _leading(matrix: Floats) -> tuple[float, Floats, Floats]:
    """By power iteration: the eigenvalue, the rows' scores (skewed to the right), and unit loadings."""
    pulse()
    scores = matrix @ matrix[np.argmax((matrix**2).sum(axis=1))]
    for _ in range(30):
        loadings = scores @ matrix
        loadings /= max(np.linalg.norm(loadings), 1e-300)
        scores = matrix @ loadings
    sign = 1 if (scores**3).sum() >= 0 else -1
    return float(scores @ scores), sign * scores, sign * loadings


def learn_with_new(
    rows: DenseRows, known: Floats, wanted: int | Literal["auto"], counts: bool, seed: int
) -> tuple[Learned, Misfit]:
    """As `learn`, with further profiles after the `known` ones, and the misfit that is left.

    "auto" adds one at a time while one is lacking, unless the next is only a known one again.
    """
    learned = learn(rows, known, counts, seed)
    misfit = common_misfit(rows, learned, seed)
    for _ in range(MAX_AUTO_NEW_FACTORS if wanted == "auto" else wanted):
        if wanted == "auto" and not misfit.lacks_profile:
            break
        profiles = np.vstack([learned.cohort.profiles, _start(rows, misfit)])
        more = learn(rows, profiles, counts, seed, partial(_improved, rows, len(known)))
        if wanted == "auto" and not _is_new(more):
            break
        learned, misfit = more, common_misfit(rows, more, seed)
    if misfit.matters and misfit.strength_if_corrected <= MARGIN:
        # Traces of other profiles patch the errors of the right ones in every row, and would pass for common.
        learned = learn(rows, learned.cohort.profiles, counts, seed, least_share=misfit.size)
    return learned, misfit


def _start(rows: DenseRows, misfit: Misfit) -> Floats:
    """The mean of the rows that show the misfit most.

    From there a profile only gives up what the others must explain. From a residual it would stay a spike
    that completes them.
    """
    worst = np.argsort(-misfit.rows, kind="stable")[: max(1, len(misfit.rows) // 10)]
    start = (rows.values / rows.means)[worst].sum(axis=0) / rows.observed[worst].sum(axis=0).clip(1)
    return np.asarray(start / start.sum())


def _is_new(learned: Learned) -> bool:
    """Whether the last profile is in use, and unlike each of the others.

    Columns are scaled by the root of their level, lest the abundant genes make all cell types look alike.
    """
    profiles = learned.cohort.profiles
    scaled = (profiles / np.sqrt(np.maximum(profiles.mean(axis=0), profiles.mean()))).T
    return bool(learned.amounts[:, -1].any() and cosines(scaled[:, -1:], scaled[:, :-1]).max() < SAME_PROFILE)


def refit_new(rows: DenseRows, cohort: Cohort, n_known: int, seed: int) -> Cohort:
    """With the new profiles fitted to these rows, from where they are."""
    return learn(rows, cohort.profiles, cohort.noise.counts, seed, partial(_improved, rows, n_known)).cohort


def _improved(rows: DenseRows, n_known: int, profiles: Floats, draws: Floats, weights: Floats) -> Floats:
    """The M step: weighted least squares for each new profile in turn, over the draws of the amounts."""
    profiles = profiles.copy()
    for at in range(n_known, len(profiles)):
        own = draws[:, :, at]
        products = np.einsum("is,isk->ik", own, draws) / draws.shape[1]
        slope = (weights * (own.mean(axis=1)[:, None] * rows.values - products @ profiles)).sum(axis=0)
        step = slope / np.maximum(products[:, at] @ weights, 1e-300)
        profile = np.maximum(profiles[at] + step, profiles[at] / 4)
        profiles[at] = profile / profile.sum()
    return profiles
