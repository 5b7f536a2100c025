"""An analysis as the report's figures read it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from rulenmf.core import measures
from rulenmf.core.arrays import Floats
from rulenmf.results import known_words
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
            each.index: Series(each.index, known_words.title(each), colour)
            for each, colour in zip(self.factors, colours, strict=False)
        }

    @property
    def titles(self) -> list[str]:
        return [each.title for each in self.series.values()]

    @cached_property
    def short_titles(self) -> dict[int, str]:
        """For a list of rows. In an attribution, a profile's name says it all."""
        return {each.index: self.series[each.index].title for each in self.factors} | {
            each.index: each.name for each in self.factors if each.name and each.present_in is not None
        }

    def batches_with(self, factor: int) -> list[str]:
        return [batch.name for batch in self.result.batches if factor in batch.factors]

    def row_name(self, row: int) -> str:
        """Its id, or else its position."""
        return f"row {row}" if self.analysis.row_ids is None else self.analysis.row_ids[row]

    def column_name(self, column: int) -> str:
        """Its symbol, if the file gave one."""
        name = self.analysis.columns[column]
        return self.result.preparation.symbols.get(name, name)
