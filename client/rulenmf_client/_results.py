"""The service's answers as labelled DataFrames. pandas is loaded only when one is built."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

if TYPE_CHECKING:
    from pandas import DataFrame, Series


@dataclass(frozen=True, eq=False)
class Result:
    """X ≈ F Gᵀ for m rows, n columns and k factors, which are named `factor_0`, `factor_1`, … throughout.

    `F` is m × k and `G` is n × k. `membership` and `target` are Boolean and m × k: each factor's members, and
    the rows that its rules describe (None without rules). `shares` is m × k: the part of each row's total
    that each factor supplies. `factors`, `rules` and `markers` have a row for each. `marker_scores` is n × k,
    and None for a result from before release 0.3.0. `info` is the whole result document.
    """

    F: "DataFrame"
    G: "DataFrame"
    membership: "DataFrame"
    target: "DataFrame | None"
    factors: "DataFrame"
    rules: "DataFrame"
    metrics: dict[str, Any]
    warnings: list[str]
    info: dict[str, Any]
    shares: "DataFrame | None" = None
    markers: "DataFrame | None" = None
    marker_scores: "DataFrame | None" = None
    associations: "DataFrame | None" = None  # each factor, by its number, against each covariate
    # With `fixed`: what each profile supplies to each row, with its 95% interval, under the profiles' names.
    amounts: "DataFrame | None" = None
    amounts_low: "DataFrame | None" = None
    amounts_high: "DataFrame | None" = None
    row_fit: "Series | None" = None
    gene_sets: "DataFrame | None" = None  # each factor's best, if sets were given
    batch_effects: "DataFrame | None" = None  # with `batch_column`: n × batches multipliers

    def __repr__(self) -> str:
        error = self.metrics["representation_error"]
        lines = [f"Result: {len(self.F):,} rows, {len(self.G):,} columns, representation error {error:.3g}%"]
        for each in self.info["factors"]:
            markers = ", ".join(one["symbol"] or one["name"] for one in each.get("markers", [])[:5])
            has_rule = each["description"] and each.get("described_by") != "none"
            rule = f"{each['description']} ({each.get('verdict', 'untested')})" if has_rule else "no rule"
            name = f" ({each['name']})" if each.get("name") else ""
            lines.append(f"  factor_{each['index']}{name}: {rule}" + f"; markers {markers}" * bool(markers))
        return "\n".join(lines + [f"  Warning: {warning}" for warning in self.warnings])


@dataclass(frozen=True, eq=False)
class Transformed:
    """New rows on a job's factors. `F`, `shares` and the Boolean `membership` have a column for each factor.

    `row_fit` is the cosine of each row and its fit, and `unusual` marks the rows that fit clearly worse than
    the job's own. `weight_lost` is each factor's part in absent columns. The `amounts` need `fixed`.
    """

    F: "DataFrame"
    membership: "DataFrame"
    warnings: list[str]
    shares: "DataFrame | None" = None
    row_fit: "Series | None" = None
    unusual: "Series | None" = None
    weight_lost: "Series | None" = None
    amounts: "DataFrame | None" = None
    amounts_low: "DataFrame | None" = None
    amounts_high: "DataFrame | None" = None


@dataclass(frozen=True, eq=False)
class Summary:
    """A study's table. A measure's column holds its mean over seeds, and `<measure>_sd` its spread."""

    table: "DataFrame"
    suggested_k: int | dict[str, int] | None
    warnings: list[str]
    info: dict[str, Any] = field(repr=False)

    @classmethod
    def from_info(cls, info: dict[str, Any]) -> Self:
        """From a study's summary document, such as a saved `summary.json`."""
        from pandas import DataFrame

        table = DataFrame([_flat(row) for row in info["rows"]]).set_index("name")
        return cls(table, info["suggested_k"], info["warnings"], info)


def _flat(row: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in (row | (row["prediction"] or {})).items():
        if name != "k" and isinstance(value, dict) and "mean" in value:
            flat |= {name: value["mean"], f"{name}_sd": value["sd"]}
        elif name not in ("prediction", "labels", "labels_gained_by_seed"):
            flat[name] = value
    return flat
