"""Writes counts.csv, samples.csv and catalogue.csv: 60 simulated tumours, and six invented signatures.

Nothing was measured, and no signature is from a real catalogue. Every tumour has `ageing`, smokers have
`tobacco`, and some have `repair`, `enzyme` or `oxidation`. None has `sunlight`. Treated patients have a
seventh signature, which the catalogue lacks.
"""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

TUMOURS = 60
CHANGES = ("C>A", "C>G", "C>T", "T>A", "T>C", "T>G")
TYPES = [f"{left}[{change}]{right}" for change, left, right in product(CHANGES, "ACGT", "ACGT")]
# The changes that each signature favours.
FAVOURED = {
    "ageing": ["C>T", "T>C"],
    "tobacco": ["C>A"],
    "repair": CHANGES,
    "enzyme": ["C>G", "C>T"],
    "oxidation": ["T>G"],
    "sunlight": ["C>T"],
    "drug": ["T>A"],
}


def simulate(rng):
    weights = {name: [0.8 if one[2:5] in own else 0.05 for one in TYPES] for name, own in FAVOURED.items()}
    signatures = pd.DataFrame({name: rng.dirichlet(own) for name, own in weights.items()}, TYPES)
    ids = pd.Index([f"T{at + 1:02}" for at in range(TUMOURS)], name="tumour")
    sheet = pd.DataFrame({name: rng.choice(["yes", "no"], TUMOURS) for name in ("smoker", "treated")}, ids)
    some = rng.random((3, TUMOURS)) < 0.3
    present = np.array(
        [[True] * TUMOURS, sheet.smoker == "yes", *some, [False] * TUMOURS, sheet.treated == "yes"]
    )
    amounts = present.T * rng.lognormal(6.5, 0.5, (TUMOURS, len(FAVOURED)))
    counts = rng.poisson(amounts @ signatures.T.to_numpy() * rng.gamma(50, 1 / 50, (TUMOURS, len(TYPES))))
    return (
        pd.DataFrame(counts, ids, TYPES),
        sheet,
        signatures.drop(columns="drug").rename_axis("type").round(6),
    )


if __name__ == "__main__":
    for name, table in zip(
        ("counts", "samples", "catalogue"), simulate(np.random.default_rng(0)), strict=True
    ):
        table.to_csv(Path(__file__).with_name(f"{name}.csv"))
