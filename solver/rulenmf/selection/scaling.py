"""Cells with about the same noise everywhere. Scaling rows and columns keeps the rank."""

import numpy as np

from rulenmf.core.arrays import Floats
from rulenmf.model.sampling import depths, filled
from rulenmf.selection import linear

PRIOR_ROWS = 20  # A table with this many rows counts half as a small one, and half as a large one.
FARTHEST = 6  # standard deviations; a value beyond counts as this


def standardised(cells: Floats, has_depth: bool) -> tuple[Floats, Floats]:
    """The complete, scaled cells, and the weight that each column was given."""
    depth = depths(cells)[:, None] if has_depth else np.ones((len(cells), 1))
    size, weights = np.sqrt(depth), np.ones(cells.shape[1])
    values = filled(cells / depth) * size
    for _ in range(1 + has_depth):  # by the spread about one factor: each row's size times one profile
        profile = (size.T @ values / np.vdot(size, size))[0]
        spread = np.maximum(linear.root_mean_squares(values - size * profile), 1e-3 * profile)
        spread[spread == 0] = 1
        values, profile, weights = values / spread, profile / spread, weights / spread
        if has_depth:
            size = values @ profile[:, None] / (profile @ profile)
            leverage = np.minimum(size**2 / np.vdot(size, size), 1 - 1e-6)  # the profile leans towards a row
            by_row = _row_spreads((values - size * profile) / np.sqrt(1 - leverage), depth[:, 0])[:, None]
            values, size = values / by_row, size / by_row
    residuals = np.minimum(values - size * profile, FARTHEST)
    noise = _noise_shares(residuals)
    return (size * profile + residuals) / noise, weights / noise


def _row_spreads(residuals: Floats, depth: Floats) -> Floats:
    """Among many rows, a power of the depth: a row that varies more than that may hold a rare factor.

    Among few, each row's own spread, since a second factor would help to discount a noisy row.
    """
    own, log_depth = (np.log(each) for each in (linear.root_mean_squares(residuals.T) + 1e-6, depth))
    own, log_depth = own - own.mean(), log_depth - log_depth.mean()
    trend = log_depth * (own @ log_depth) / (log_depth @ log_depth + 0.1)
    return np.asarray(np.exp(trend + (own - trend) * PRIOR_ROWS / (PRIOR_ROWS + len(own))))


def _noise_shares(residuals: Floats) -> Floats:
    """The part of each column's spread that is noise, moderated towards the median column's as in limma.

    Only components above the Marchenko-Pastur edge count as signal. Columns that happen to suit one below it
    would seem less noisy, and weighting them up would make that component come true.
    """
    n_rows, n_columns = residuals.shape
    squares, spread = residuals**2, linear.root_mean_squares(residuals)
    model = linear.LinearModel(residuals, linear.noise_rank(residuals))
    rank = int((n_rows * model.variances > squares.mean() * (n_rows**0.5 + n_columns**0.5) ** 2).sum())
    shares = (linear.root_mean_squares(model.residuals(residuals, rank)) / np.maximum(spread, 1e-9)) ** 2
    freedom = max(n_rows - 1 - rank, 0)
    moderated = (freedom * shares + PRIOR_ROWS * np.median(shares)) / (freedom + PRIOR_ROWS)
    return np.asarray(np.maximum(np.sqrt(moderated), linear.LEAST_NOISE))
