"""An analysis as the report's figures read it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from rulenmf.core import measures
from rulenmf.core.arrays import Floats
from rulenmf.results import known_words, plain_words
from rulenmf.results.model import Analysis, Factor, Result
from rulenmf_api.report.colours import FACTOR_COLOURS
from rulenmf_api.report.svg import ACCENT


class Series(NamedTuple):
    """A factor in a figure."""

    at: int  # its column in the arrays
    title: str
    colour: str


@dataclass(frozen=True, eq=False)
class View:
    """Leaves out the known profiles that no row holds; a whole catalogue has dozens."""

    analysis: Analysis

    @property
    def result(self) -> Result:
        return self.analysis.result

    @cached_property
    def shares(self) -> Floats:
        """Release 0.1.0 stored none."""
        arrays = self.analysis.arrays
        return arrays["shares"] if "shares" in arrays else measures.shares(arrays["F"], arrays["G"])

    @property
    def is_attribution(self) -> bool:
        return self.result.reference is not None and self.result.reference.fixed

    @cached_property
    def factors(self) -> list[Factor]:
        """In their own order. A catalogue's order means nothing, so there the largest come first."""
        present = [each for each in self.result.factors if each.present_in != 0] or self.result.factors
        return sorted(present, key=lambda each: -(each.mean_share or 0)) if self.is_attribution else present

    @property
    def has_colours(self) -> bool:
        return len(self.factors) <= len(FACTOR_COLOURS)

    @cached_property
    def series(self) -> dict[int, Series]:
        """By factor, in the order of `factors`."""
        colours = FACTOR_COLOURS if self.has_colours else [ACCENT] * len(self.factors)
        return {
            each.index: Series(each.index, self._title(each), colour)
            for each, colour in zip(self.factors, colours, strict=False)
        }

    @property
    def titles(self) -> list[str]:
        return [each.title for each in self.series.values()]

    def is_known(self, factor: Factor) -> bool:
        """Whether it is a profile of the reference, and was not fitted."""
        return (
            self.is_attribution
            and self.result.reference is not None
            and factor.index < self.result.reference.n_profiles
        )

    def _title(self, factor: Factor) -> str:
        """A known profile goes by its name: "Factor 4 (SBS5)" would only confuse."""
        return factor.name if factor.name and self.is_known(factor) else known_words.title(factor)

    def named(self, factors: Sequence[int]) -> str:
        """Some of them, for a sentence."""
        return plain_words.which([self.result.factors[at] for at in factors], self.factors) if factors else ""

    def batches_with(self, factor: int) -> list[str]:
        return [batch.name for batch in self.result.batches if factor in batch.factors]

    def row_name(self, row: int) -> str:
        """Its id, or else its position."""
        return f"row {row}" if self.analysis.row_ids is None else self.analysis.row_ids[row]

    def column_name(self, column: int) -> str:
        """Its symbol, if the file gave one."""
        name = self.analysis.columns[column]
        return self.result.preparation.symbols.get(name, name)
