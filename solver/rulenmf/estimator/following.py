"""What follows an estimator's fit: placing new rows in full, validating, comparing and naming."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

from sklearn.utils.validation import check_is_fitted

from rulenmf.core.validation import checked
from rulenmf.options.naming import FactorNames
from rulenmf.options.validation import ValidationOptions
from rulenmf.pipeline.transform import guide_for, place
from rulenmf.results.comparison import renamed

if TYPE_CHECKING:
    from rulenmf.pipeline.frozen import FrozenFit
    from rulenmf.pipeline.new_rows import NewRows
    from rulenmf.results.result_builder import ResultBuilder


class FollowUps:
    """The part of `RuleNMF` that scikit-learn has no names for."""

    if TYPE_CHECKING:
        _account: "ResultBuilder"

        @property
        def _frozen(self) -> "FrozenFit": ...

        def _new_rows(self, X: Any, others: Any) -> "NewRows": ...

    def place(self, X: Any, *, others: Any = ()) -> dict[str, Any]:
        """As `transform`, with all else that it finds: `F`, `shares`, `membership`, `row_fit`, `unusual`,
        `weight_lost`, `row_ids` and `warnings`; and with `fixed`, the `amounts` and their intervals.
        """
        rows = self._new_rows(X, others)
        found = place(rows, *guide_for(rows))._asdict()
        return {**found.pop("amounts"), **found}

    def validate(self, X: Any, *, others: Any = (), **options: Any) -> dict[str, Any]:
        """Test the factors and rules, as they are, on another cohort. `others` are its sample sheets.

        `options` are `unit_column`, `batch_column`, `adjust` and `detect_units`, where they differ from the
        fit's. Gives `factors` (each with `verdict`, `p_value`, `associations` and `comes_back`), `row_fit`,
        `unusual`, `warnings` and more, as HTTP does.
        """
        from rulenmf.pipeline.validating import validate

        return validate(self._new_rows(X, others), checked(ValidationOptions, options)).as_dict()

    def compare(self, earlier: Self) -> dict[str, Any]:
        """Which factors match those of an `earlier` fit, are new, are lost, or have split or merged."""
        from rulenmf.pipeline.comparing import ComparedFit, compare

        fits = earlier._frozen, self._frozen
        sides = (
            ComparedFit(fit.factors, fit.model.G, fit.preparation, fit.solver.loss_traits.count_like)
            for fit in fits
        )
        return compare(*sides).model_dump()

    def name_factors(
        self, names: Mapping[int, str | None] | None = None, *, carry_from: Self | None = None
    ) -> Self:
        """Set the `name` in `factors_`, by index, or from the matching factors of an earlier fit."""
        check_is_fitted(self)
        carried = {} if carry_from is None else self.compare(carry_from)["names"]
        given = checked(FactorNames, {"names": {**carried, **(names or {})}})
        self._account.factors = renamed(self._account.factors, given.names)
        return self

    @property
    def record_(self) -> dict[str, Any] | None:
        """The options, the tables' hashes, the versions and the date. None for a fit from before 0.3.0."""
        record = self._frozen.record
        return None if record is None else record.model_dump(mode="json")
