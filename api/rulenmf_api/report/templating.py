"""Templates, in which every value is escaped."""

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from rulenmf import __version__
from rulenmf.options.methods import METHODS
from rulenmf.results.model import FACTOR_MEASURES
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
    templates.globals.update(MEASURES=wording.MEASURES, FACTOR_MEASURES=FACTOR_MEASURES, VERSION=__version__)
    templates.globals["METHODS"] = {name: traits.summary for name, traits in METHODS.items()}
    templates.filters.update(
        alternatives=wording.alternatives,
        counted=wording.counted,
        decimal=wording.decimal,
        factor_count=wording.factor_count,
        formatted=format,
        percent=wording.percent,
        verdict=wording.verdict,
        whole="{:,}".format,
    )
    return templates
