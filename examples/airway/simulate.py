"""Writes counts.csv and samples.csv: a simulated RNA-seq study of 240 airway brushings.

No value was measured. Every sample is resting epithelium, mixed with up to three programmes that the sample
sheet switches on. The genes are named after the programmes' well-known markers, and the rest are numbered.
"""

from pathlib import Path

import numpy as np
import pandas as pd

PEOPLE, OTHER_GENES = 240, 110
RESTING = "SCGB1A1 SCGB3A1 FOXJ1 TPPP3 MUC5B BPIFB1"
PROGRAMMES = {
    "smoker == 'yes'": "CYP1A1 CYP1B1 AHRR ALDH3A1 NQO1 AKR1B10 GPX2 SLC7A11",
    "asthma == 'yes' and steroids == 'no'": "POSTN CLCA1 SERPINB2 CST1 CCL26 ITLN1 ALOX15 NOS2",
    "crp > 8": "IFIT1 ISG15 MX1 CXCL10 OAS1 RSAD2 IFI44L IFIT3",
}


def simulate(rng):
    sheet = pd.DataFrame(
        {
            "age": rng.integers(18, 80, PEOPLE),
            "sex": rng.choice(["F", "M"], PEOPLE),
            "smoker": rng.choice(["yes", "no"], PEOPLE, p=[0.4, 0.6]),
            "asthma": rng.choice(["yes", "no"], PEOPLE),
            "steroids": rng.choice(["yes", "no"], PEOPLE, p=[0.4, 0.6]),
            "crp": rng.lognormal(1.5, 0.9, PEOPLE).round(1),
            "clinic": rng.choice(["north", "south", "east"], PEOPLE),
        },
        pd.Index([f"S{at + 1:03}" for at in range(PEOPLE)], name="sample"),
    )
    markers = [names.split() for names in (RESTING, *PROGRAMMES.values())]
    genes = [name for names in markers for name in names] + [f"GENE{at + 1}" for at in range(OTHER_GENES)]
    profiles = rng.lognormal(0, 1, (len(genes), 1)) * rng.gamma(6, 1 / 6, (len(genes), len(markers)))
    for at, names in enumerate(markers):
        rows = [genes.index(name) for name in names]
        profiles[rows] *= 0.05
        profiles[rows, at] = rng.uniform(3, 12, len(names))
    on = np.column_stack([np.ones(PEOPLE), *(0.7 * sheet.eval(rule) for rule in PROGRAMMES)])
    levels = on * rng.gamma(5, 1 / 5, on.shape)
    shares = levels / levels.sum(axis=1, keepdims=True)
    expected = shares @ (profiles / profiles.sum(axis=0)).T * rng.lognormal(9, 0.5, (PEOPLE, 1))
    counts = rng.poisson(expected * rng.gamma(25, 1 / 25, expected.shape))
    return pd.DataFrame(counts.T, pd.Index(genes, name="gene"), sheet.index), sheet


if __name__ == "__main__":
    counts, sheet = simulate(np.random.default_rng(0))
    counts.to_csv(Path(__file__).with_name("counts.csv"))
    sheet.to_csv(Path(__file__).with_name("samples.csv"))
