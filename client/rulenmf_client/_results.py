"""The service's answers as labelled DataFrames."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class Result:
    """X ≈ F Gᵀ, described. Factors are named `factor_0`, `factor_1`, … throughout."""

    F: "DataFrame"
    G: "DataFrame"
    membership: "DataFrame"
    target: "DataFrame | None"
    factors: "DataFrame"
    rules: "DataFrame"
    metrics: dict[str, Any]
    warnings: list[str]
    info: dict[str, Any]

    def __repr__(self) -> str:
        error = self.metrics["representation_error"]
        lines = [f"Result: {len(self.F):,} rows, {len(self.G):,} columns, representation error {error:.3g}%"]
        lines += [
            f"  factor_{each['index']} ({each['size']:,} rows): {each['description'] or 'no rules'}"
            for each in self.info["factors"]
        ]
        return "\n".join(lines + [f"  Warning: {warning}" for warning in self.warnings])


@dataclass(frozen=True, eq=False)
class Transformed:
    """New rows on a job's factors."""

    F: "DataFrame"
    membership: "DataFrame"
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Summary:
    """A study's table. A measure's column holds its mean over seeds, and `<measure>_sd` its spread."""

    table: "DataFrame"
    suggested_k: int | dict[str, int] | None
    warnings: list[str]
    info: dict[str, Any] = field(repr=False)
