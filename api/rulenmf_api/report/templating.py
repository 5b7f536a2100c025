"""Templates, in which every value is escaped."""

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from rulenmf import __version__
from rulenmf.options.methods import METHODS
from rulenmf.results import known_words, plain_words, sheet_words
from rulenmf.results.model import CLEAR, FACTOR_MEASURES
from rulenmf_api.report import wording


def environment(*packages: str) -> Environment:
    """The report's templates and styles, and the templates of any other `packages`."""
    loaders = [PackageLoader(package) for package in (*packages, "rulenmf_api.report")]
    templates = Environment(
        loader=ChoiceLoader([*loaders, PackageLoader("rulenmf_api.report", "static")]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    templates.globals.update(
        CLEAR=CLEAR,
        FACTOR_MEASURES=FACTOR_MEASURES,
        FACTOR_TERMS=wording.FACTOR_TERMS,
        MEASURES=wording.MEASURES,
        METHODS={name: traits.summary for name, traits in METHODS.items()},
        STABLE=plain_words.STABLE,
        TERMS=wording.TERMS,
        VERSION=__version__,
        known_words=known_words,
        plain_words=plain_words,
        sheet_words=sheet_words,
    )
    templates.tests["described"] = plain_words.has_rule
    templates.filters.update(
        alternatives=wording.alternatives,
        amount=wording.amount,
        counted=plain_words.counted,
        decimal=wording.decimal,
        evidence_in_words=wording.evidence_in_words,
        factor_count=wording.factor_count,
        file_stem=wording.file_stem,
        figures=plain_words.figures,
        first_names=wording.first_names,
        marker_names=wording.marker_names,
        p_value=plain_words.p_value,
        percent=plain_words.percent,
        stability=wording.stability,
        verdict_name=plain_words.verdict_name,
        with_symbols=plain_words.with_symbols,
        whole="{:,}".format,
    )
    return templates
