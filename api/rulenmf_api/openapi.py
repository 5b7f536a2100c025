"""The OpenAPI document. Bodies are read by hand, after authentication, so they are declared here."""

from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel

from rulenmf_api.bodies import DIGEST_TYPE
from rulenmf_api.problems import MEDIA_TYPE, ProblemDocument

Schema = dict[str, Any]

_definitions: dict[str, Schema] = {}

FILE: Schema = {"type": "string", "format": "binary"}
FILES: Schema = {
    "type": "array",
    "items": FILE,
    "description": f"A file that you sent before can be its SHA-256 in hex, with the type `{DIGEST_TYPE}`",
}


def _schema(model: type[BaseModel]) -> Schema:
    schema = model.model_json_schema(ref_template="#/components/schemas/{model}")
    _definitions.update(schema.pop("$defs", {}))
    return schema


def reference(model: type[BaseModel]) -> Schema:
    """A `$ref` to the model, whose schema joins the document's components."""
    schema = _schema(model)
    _definitions[schema["title"]] = schema
    return {"$ref": f"#/components/schemas/{schema['title']}"}


def form(*models: type[BaseModel], required: str, **files: Schema) -> Schema:
    """A form of the models' fields and of files."""
    schemas = [_schema(model) for model in models]
    fields = {
        name: field for schema in schemas for name, field in schema["properties"].items() if name not in files
    }
    needed = [required, *(name for schema in schemas for name in schema.get("required", []))]
    return {"type": "object", "properties": files | fields, "required": needed, "additionalProperties": False}


def body(json: type[BaseModel] | None = None, multipart: Schema | None = None) -> Schema:
    """The OpenAPI description of a request body, for a route's `openapi_extra`."""
    content = {"application/json": json and reference(json), "multipart/form-data": multipart}
    return {
        "requestBody": {
            "required": True,
            "content": {kind: {"schema": s} for kind, s in content.items() if s},
        }
    }


def files(*media_types: str) -> dict[int | str, Schema]:
    """The OpenAPI description of a file reply, for a route's `responses`."""
    return {200: {"content": {each: {"schema": FILE} for each in media_types}}}


PROBLEMS: dict[int | str, Schema] = {
    status: {"description": description, "content": {MEDIA_TYPE: {"schema": reference(ProblemDocument)}}}
    for status, description in (
        ("4XX", "Refused; `detail` says why"),
        (503, "The database is down; retry"),
        (507, "A disk of the server is full"),
    )
}


def install(app: FastAPI) -> None:
    """Make the app's document include the schemas that were declared here."""

    def document() -> Schema:
        if app.openapi_schema is None:
            made = get_openapi(
                title=app.title,
                version=app.version,
                description=app.description,
                routes=app.routes,
                separate_input_output_schemas=False,
            )
            made["components"]["schemas"] = _definitions | made["components"]["schemas"]
            app.openapi_schema = made
        return app.openapi_schema

    app.openapi = document  # type: ignore[method-assign]
