"""Mixtures whose amounts are known, under noise of other families than the published benchmark's."""

import numpy as np
import pandas as pd

ROWS, PROFILES = 80, 10


def _signatures(rng):
    """Half are peaked and half are flat, as in a catalogue of mutational signatures."""
    return np.column_stack([rng.dirichlet(np.full(96, 0.15 if at % 2 else 3)) for at in range(PROFILES)])


def _cell_types(rng):
    """A baseline that spans orders of magnitude, from which each type departs in a tenth of the genes."""
    baseline = rng.lognormal(0, 1.5, (500, 1))
    return baseline * rng.lognormal(0, np.where(rng.random((500, PROFILES)) < 0.1, 1.5, 0.2))


def _spectra(rng):
    """Four broad bands each, on a common baseline."""
    centres, widths = rng.uniform(0, 150, (2, 4, PROFILES))
    return 0.3 + np.exp(-(((np.arange(150)[:, None, None] - centres) / (4 + widths / 12)) ** 2)).sum(axis=1)


def _smooth_noise(rng, mean):
    white = rng.standard_normal((len(mean), mean.shape[1] + 8))
    smooth = np.lib.stride_tricks.sliding_window_view(white, 9, axis=1).sum(axis=2) / 3
    return mean + 0.05 * mean.mean() * smooth


def _with_outliers(rng, mean):
    return rng.poisson(mean) + rng.poisson(
        5 * mean.mean(axis=1, keepdims=True) * (rng.random(mean.shape) < 0.01)
    )


# Each: the profiles, a row's median total, and the noise.
KINDS = {
    "counts, Poisson": (_signatures, 3000, lambda rng, mean: rng.poisson(mean)),
    "counts, Poisson, 150 a row": (_signatures, 150, lambda rng, mean: rng.poisson(mean)),
    "counts, Poisson-lognormal": (
        _signatures,
        3000,
        lambda rng, mean: rng.poisson(mean * rng.lognormal(-0.045, 0.3, mean.shape)),
    ),
    "counts, 1% wild cells": (_signatures, 3000, _with_outliers),
    "expression, lognormal": (
        _cell_types,
        1e6,
        lambda rng, mean: mean * rng.lognormal(-0.045, 0.3, mean.shape),
    ),
    "spectra, white Gaussian": (
        _spectra,
        100,
        lambda rng, mean: mean + 0.05 * mean.mean() * rng.standard_normal(mean.shape),
    ),
    "spectra, smooth Gaussian": (_spectra, 100, _smooth_noise),
}


def simulate(kind, seed, error=0.0):
    """X, the reference and the true amounts. The reference's entries are off by a lognormal `error`."""
    rng = np.random.default_rng(seed)
    make_profiles, total, add_noise = KINDS[kind]
    profiles = make_profiles(rng)
    profiles /= profiles.sum(axis=0)
    present = rng.random((ROWS, PROFILES)) < rng.permutation([1, 0.8, 0.6, 0.5, 0.3, 0.2, 0.1, 0, 0, 0])
    shares = present * rng.gamma(2, rng.uniform(0.5, 2, PROFILES), present.shape)
    amounts = shares / shares.sum(axis=1, keepdims=True) * total * rng.lognormal(0, 0.5, (ROWS, 1))
    X = add_noise(rng, amounts @ profiles.T).clip(0)
    given = profiles * rng.lognormal(0, error, profiles.shape)
    features, names = [f"f{at}" for at in range(len(given))], [f"P{at}" for at in range(PROFILES)]
    return (
        pd.DataFrame(X, columns=features),
        pd.DataFrame(given / given.sum(axis=0), features, names),
        pd.DataFrame(amounts, columns=names),
    )
