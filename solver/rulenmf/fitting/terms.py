"""Terms on G: what is known of the factors before the fit. Every update of G, under any loss, heeds them."""

from collections.abc import Sequence
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from rulenmf.core.arrays import Floats, Indices
from rulenmf.core.measures import cosines


class Term(Protocol):
    """A constraint on G. Scale moves freely between F and G, so it binds a factor's shape, not its size."""

    @property
    def pinned(self) -> Sequence[int]:
        """The factors that it alone decides. They are never updated, exchanged, rotated or reordered."""

    def impose(self, G: NDArray[Any]) -> None:
        """Move G (n × k) in place to the nearest that is allowed, keeping each factor's total."""

    def on_columns(self, columns: Indices, weights: Floats) -> Self:
        """The same term for a G that has only these rows, each times its weight."""


class Terms(tuple[Term, ...]):
    """All the terms of one fit."""

    @property
    def pinned(self) -> list[int]:
        return sorted({factor for term in self for factor in term.pinned})

    def free(self, k: int) -> Indices:
        """The factors that are not pinned."""
        return np.delete(np.arange(k), self.pinned)

    def impose(self, G: NDArray[Any]) -> NDArray[Any]:
        """In place; returns G."""
        for term in self:
            term.impose(G)
        return G

    def on_columns(self, weights: Floats | None) -> "Terms":
        """For the columns whose weight is not 0, each times its weight."""
        if weights is None:
            return self
        columns = np.flatnonzero(weights)
        return Terms(term.on_columns(columns, weights[columns]) for term in self)

    def best_order(self, G: Floats) -> Indices:
        """The order of a free start's factors that puts the most similar one in each pinned place."""
        wanted, order = self.impose(G + 1e-9 * G.mean())[:, self.pinned], np.empty(G.shape[1], np.intp)
        order[self.pinned] = linear_sum_assignment(cosines(wanted, G), maximize=True)[1]
        order[self.free(len(order))] = np.delete(np.arange(len(order)), order[self.pinned])
        return order


NO_TERMS = Terms()
