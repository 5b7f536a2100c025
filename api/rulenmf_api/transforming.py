"""From a request's body to new rows for a job, to place or to validate it on."""

import hashlib
from typing import TYPE_CHECKING, Any, TypeVar

from pydantic_core import to_json

from rulenmf.core.validation import checked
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
from rulenmf_api.submitting import matrix_as_json
from rulenmf_store import inputs
from rulenmf_store.inputs import Uploads
from rulenmf_store.spec import RuleDatasets, TransformRequest, ValidationFields, ValidationRequest
from rulenmf_store.uploads import SourceTable, TableUpload

if TYPE_CHECKING:
    from rulenmf.pipeline.transform import Transformed

Fields = TypeVar("Fields", bound=RuleDatasets)

_FILES = {"matrix": openapi.FILES, "rule_tables": openapi.FILES}
TRANSFORM_BODY, VALIDATION_BODY = (
    openapi.body(request, openapi.form(fields, ReadOptions, SheetOptions, required="matrix", **_FILES))
    for request, fields in ((TransformRequest, RuleDatasets), (ValidationRequest, ValidationFields))
)


def transform_rows(
    service: Service, user: str, body: JsonBody | FormBody, analysis: Analysis
) -> "Transformed":
    """`analysis` is as `load_model` gives it. Nothing is stored. It blocks, so call it in a thread."""
    from rulenmf.pipeline.transform import transform  # loads Numba, which an API may never need

    _, sources = new_rows_of(service, user, body, analysis.result.preparation, TransformRequest, RuleDatasets)
    main, *others = (source.table for source in sources)
    return transform(analysis.result, analysis.arrays, main, others, service.settings)


def beside_values(new: "Transformed") -> dict[str, Any]:
    """The fields that `schemas.Transformed` adds to the cells."""
    arrays = {name: getattr(new, name) for name in ("shares", "row_fit", "unusual", "weight_lost")}
    arrays |= {"membership": new.membership.astype(int), **new.amounts}
    return {name: array.tolist() for name, array in arrays.items()} | {"warnings": new.warnings}


def new_rows_of(
    service: Service,
    user: str,
    body: JsonBody | FormBody,
    fitted: Preparation,
    whole: type[Fields],
    with_a_file: type[Fields],
) -> tuple[Fields, list[SourceTable]]:
    """The request's fields, and its tables with the new rows first. `whole` has a `matrix` of its own."""
    if isinstance(body, JsonBody):
        fields, uploads = body.parse(whole), Uploads()
    elif body.texts("matrix") and not body.files("matrix"):
        fields = checked(whole, body.values(with_a_file) | {"matrix": matrix_as_json(body)})
        uploads = Uploads(None, body.tables("rule_tables"))
    else:
        fields, uploads = (
            body.parse(with_a_file),
            Uploads(_table_like(body, fitted), body.tables("rule_tables")),
        )
    if isinstance(body, FormBody):
        body.finish()
    matrix = getattr(fields, "matrix", MatrixOptions())
    # `exclude` is harmless, since only the job's columns are read.
    if given := sorted(MatrixOptions.model_fields.keys() & matrix.model_fields_set - {"exclude"}):
        raise InputError(
            f"New rows are prepared as the job's rows were. Remove {listed(given)}.", field="matrix"
        )
    settings = service.settings
    return fields, inputs.gather_tables(
        service.database, user, matrix, fields.rule_datasets, uploads, settings
    )


def _table_like(body: FormBody, fitted: Preparation) -> TableUpload:
    """The job decides how the files are read, so it is part of the digest that finds the table again."""

    def read(sources: list[Source], given: ReadOptions, limits: Limits) -> Table:
        return read_like(sources, given, fitted.reading, fitted.columns, limits)

    upload, how = body.table("matrix", read), to_json([fitted.reading, fitted.columns])
    return upload._replace(sha256=hashlib.sha256(upload.sha256 + how).digest())
