"""What kind of numbers a table holds, judged by how they vary. The kind decides the loss."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rulenmf.core.arrays import Floats, Matrix
from rulenmf.model.sampling import column_moments, depths, draw, filled
from rulenmf.options.methods import LOSS_TRAITS
from rulenmf.selection.sample import sample_of
from rulenmf.selection.variance import fit_variance
from rulenmf.selection.weights import OUTSTANDING

JUDGED_COLUMNS, JUDGED_ROWS = 400, 1_000
SAME_TOTAL = 0.01  # the coefficient of variation of totals that differ only by rounding or a light filter
SMOOTH = 0.9  # the correlation of neighbouring columns


class Kind(NamedTuple):
    """`has_depth`: a row's total is an amount, such as its reads, and its make-up is what matters."""

    loss: str
    has_depth: bool
    reason: str
    one_count: float | None = None  # the value of a single count, if the values are counts

    @property
    def count_like(self) -> bool:
        return LOSS_TRAITS[self.loss].count_like


COUNTS = Kind("poisson", True, "The values are whole numbers that vary as counts do.")
PROPORTIONS = Kind(
    "poisson", True, "Every row has the same total, and larger values are noisier, as in proportions or TPM."
)
AMOUNTS = Kind("poisson", True, "Larger values are noisier, as in normalised counts or abundances.")
SIGNALS = Kind("squared", True, "The noise is about the same for small and large values, as in spectra.")
SCORES = Kind("squared", False, "The values are whole numbers, but they do not vary as counts do.")
MEASUREMENTS = Kind("squared", False, "The columns vary as separate measurements do, and not as counts.")


def kind_of_table(X: Matrix) -> Kind:
    return kind_of(sample_of(X).cells)


def kind_of(sample: sparse.csr_array) -> Kind:
    """`sample` holds rows of X, none of them empty."""
    cells = _judged_cells(sample)
    if cells.shape[0] < 3 or cells.shape[1] < 2:
        return MEASUREMENTS
    step = _common_step(sample.data[~np.isnan(sample.data)])
    fit = fit_variance(cells / (step or np.nanmax(cells)), whole=step is not None)
    totals = sample.sum(axis=1)
    closed = bool(totals.std() < SAME_TOTAL * totals.mean())  # parts of one whole share its unit
    if fit.model == "own units" and not closed:
        return SCORES if step == 1 else MEASUREMENTS
    if fit.model != "counts" and fit.power < 0.5:  # nearer to the squared loss's 0 than to Poisson's 1
        return SCORES if step and fit.dispersion < 1 else SIGNALS
    if step is None:
        return PROPORTIONS if closed else AMOUNTS
    reason = COUNTS.reason if step == 1 else f"The values are multiples of {step:g} that vary as counts do."
    return COUNTS._replace(reason=reason, one_count=step)


def is_smooth(cells: Floats) -> bool:
    """Whether neighbouring columns nearly repeat each other, as the bands of a spectrum do."""
    rows = cells[:JUDGED_ROWS]
    profiles = filled(rows / depths(rows)[:, None])
    steps, spreads = np.diff(profiles).var(axis=0), profiles.var(axis=0)
    return bool(np.sum(steps < (1 - SMOOTH) * (spreads[1:] + spreads[:-1])) > len(spreads) / 2)


def _judged_cells(sample: sparse.csr_array) -> Floats:
    """Some columns that vary, in some rows of ordinary size. One huge row would hide the others' noise."""
    totals = np.add.reduceat(np.nan_to_num(sample.data), sample.indptr[:-1])
    rows = np.flatnonzero(totals <= OUTSTANDING * np.median(totals))
    sample = sample[rows[draw(len(rows), JUDGED_ROWS, 0)]]
    means, spreads = column_moments(sample)
    varying = np.flatnonzero(spreads > 1e-12 * means)
    cells = sample[:, varying[draw(len(varying), JUDGED_COLUMNS, 0)]].toarray()
    # The variance of a yes-or-no column follows from its mean, whatever the table is.
    graded = ((cells > 0) & (cells < np.fmax.reduce(cells, axis=0))).any(axis=0)
    cells = cells[:, graded] if graded.sum() >= 2 else cells
    return np.asarray(cells[(cells > 0).any(axis=1)])


def _common_step(values: Floats) -> float | None:
    """The largest number of which all values are multiples, if it is whole or is the least of them."""
    values = values[values > 0]
    if values.max() < 2**53 and (values == np.round(values)).all():
        return float(np.gcd.reduce(values.astype(np.int64)))
    multiples = values / values.min()
    return (
        float(values.min())
        if multiples.max() < 1e9 and np.ptp(multiples - multiples.round()) < 1e-4
        else None
    )
