"""Analyses to report on, and what a report's figures hold."""

import io
import re
from base64 import b64decode
from dataclasses import replace
from functools import cache
from itertools import product
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from rulenmf.options import Task
from rulenmf.pipeline.entry import JobInput
from rulenmf.tables import as_table, read_path
from tests.harness import EXAMPLES
from tests.pages.reading import Html

RULES = ["proline > 755", "color_intensity <= 3.8", "flavanoids < 1.4 and color_intensity > 3.8"]
CLASSES = ["C>A", "C>G", "C>T", "T>A", "T>C", "T>G"]
MUTATION_TYPES = [f"{left}[{change}]{right}" for change, left, right in product(CLASSES, "ACGT", "ACGT")]


def analysed(table, *sheets, **task):
    return JobInput(Task(**task), table, sheets).analysis()


@cache
def wine():
    return analysed(read_path(EXAMPLES / "wine.csv"), k=3, rules=RULES)


@cache
def airway():
    return analysed(*(read_path(EXAMPLES / "airway" / f"{name}.csv") for name in ("counts", "samples")), k=4)


def tumour_counts(n_rows=30):
    """Three signatures, each of one class of substitution. The types are in alphabetical order."""
    rng = np.random.default_rng(0)
    signatures = np.repeat(np.eye(6)[::2], 16, axis=1) * rng.gamma(1, size=(3, 96)) + 0.01
    counts = rng.poisson(200 * rng.dirichlet([0.4] * 3, n_rows) @ signatures)
    return pd.DataFrame(counts, [f"TUM{at:03}" for at in range(n_rows)], MUTATION_TYPES).sort_index(axis=1)


@cache
def tumours():
    return analysed(as_table(tumour_counts()), k=3)


def changed(analysis, factors=(), **fields):
    """With other values in its result, and in each of its factors."""
    if factors:
        pairs = zip(analysis.result.factors, factors, strict=True)
        fields["factors"] = [factor.model_copy(update=values) for factor, values in pairs]
    return replace(analysis, result=analysis.result.model_copy(update=fields))


def cards(source):
    return re.findall("<article.*?</article>", source, re.DOTALL)


def unfolded(source):
    """The text that shows before any fold is opened."""
    return Html(re.sub("<details(?![^>]* open).*?</details>", "", source, flags=re.DOTALL)).text


def files(source):
    """What a report's links save, by the file's name."""
    links = [link for link in Html(source).find("a") if "download" in link]
    return {link["download"]: b64decode(link["href"].partition(",")[2]).decode() for link in links}


def drawing(source, name):
    return ElementTree.fromstring(files(source)[f"{name}.svg"])


def numbers(source, name):
    return pd.read_csv(io.StringIO(files(source)[f"{name}.csv"]))


def words(drawing):
    return [text.text for text in drawing.iterfind(".//{*}text")]


def dots(drawing, kind="dots inside"):
    (path,) = drawing.iterfind(f".//{{*}}path[@class='{kind}']")
    return np.array(re.findall(r"M(\S+) (\S+?)h0", path.get("d")), dtype=float)
