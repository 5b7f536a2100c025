"""The labels that a study predicts."""

from typing import NamedTuple

import numpy as np

from rulenmf.core.arrays import Mask
from rulenmf.errors import InputError, listed, quoted
from rulenmf.limits import Limits
from rulenmf.options import StudyOptions
from rulenmf.rules import Scope, label_rules
from rulenmf.rules.labels import classes_of

MAX_CLASSES = 200


class Labels(NamedTuple):
    """A Boolean column is one label, and any other column is one for each of its values."""

    names: list[str]
    present: Mask  # rows × labels
    known: Mask  # False where the column is missing


def read_labels(study: StudyOptions, scope: Scope, limits: Limits) -> Labels:
    """Raises an InputError for too few rows, or for a column that holds no classes."""
    if scope.n_rows < 2 * study.folds:
        raise InputError.at("predict", f"{scope.n_rows} rows are too few for {study.folds} folds.")
    names, present, known = [], [], []
    for column in dict.fromkeys(study.predict or ()):
        values, codes = classes_of(column, scope)
        if len(values) < 2:
            raise InputError.at(
                "predict", f"column {quoted(column)} never varies, so it cannot be predicted."
            )
        is_class = scope.is_text(column) or all(float(value).is_integer() for value in values)
        if len(values) > MAX_CLASSES or not is_class:
            fault = f"column {quoted(column)} does not hold labels ({listed(values, 3)})."
            raise InputError.at(
                "predict", f"{fault} Give columns of 0 and 1, or of up to {MAX_CLASSES} classes."
            )
        rules = label_rules([column], scope, limits)
        names += [str(spec.name) for spec in rules.specs]
        limits.check("max_rules", len(names), "the number of labels to predict")
        present.append(rules.cover)
        known.append(np.broadcast_to(codes[:, None] >= 0, rules.cover.shape))
    return Labels(names, np.hstack(present), np.hstack(known))
