"""From a request's body to the loadings of its rows."""

from typing import TYPE_CHECKING

from rulenmf.errors import InputError, listed
from rulenmf.limits import Limits
from rulenmf.options import MatrixOptions, ReadOptions
from rulenmf.options.reading import SheetOptions
from rulenmf.preprocessing import Preparation
from rulenmf.results.model import Analysis
from rulenmf.tables import Source, Table, read_like
from rulenmf_api import openapi
from rulenmf_api.bodies import FormBody, JsonBody
from rulenmf_api.service import Service
from rulenmf_store import inputs
from rulenmf_store.inputs import Uploads
from rulenmf_store.spec import RuleDatasets, TransformRequest

if TYPE_CHECKING:
    from rulenmf.pipeline.transform import Transformed

TRANSFORM_BODY = openapi.body(
    TransformRequest,
    openapi.form(
        RuleDatasets,
        ReadOptions,
        SheetOptions,
        required="matrix",
        matrix=openapi.FILES,
        rule_tables=openapi.FILES,
    ),
)


def transform_rows(
    service: Service, user: str, body: JsonBody | FormBody, analysis: Analysis
) -> "Transformed":
    """`analysis` holds the job's `MODEL_ARRAYS`. Nothing is stored. It blocks, so call it in a thread."""
    from rulenmf.pipeline.transform import transform  # loads Numba, which an API may never need

    matrix, named, uploads = _parse(body, analysis.result.preparation)
    # `exclude` is harmless, since only the job's columns are read.
    if given := sorted(MatrixOptions.model_fields.keys() & matrix.model_fields_set - {"exclude"}):
        raise InputError(
            f"New rows are prepared as the job's rows were. Remove {listed(given)}.", field="matrix"
        )
    sources = inputs.gather_tables(
        service.database, user, matrix, named.rule_datasets, uploads, service.settings
    )
    main, *others = (source.table for source in sources)
    return transform(analysis.result, analysis.arrays, main, others, service.settings)


def _parse(body: JsonBody | FormBody, fitted: Preparation) -> tuple[MatrixOptions, RuleDatasets, Uploads]:
    if isinstance(body, JsonBody):
        request = body.parse(TransformRequest)
        return request.matrix, request, Uploads()

    def read(sources: list[Source], given: ReadOptions, limits: Limits) -> Table:
        return read_like(sources, given, fitted.reading, fitted.columns, limits)

    uploads, named = Uploads(body.table("matrix", read), body.tables("rule_tables")), body.parse(RuleDatasets)
    body.finish()
    return MatrixOptions(), named, uploads
