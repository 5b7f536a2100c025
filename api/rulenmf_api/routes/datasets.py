"""Tables that were uploaded, or are read in place."""

from uuid import UUID

from fastapi import Request, Response

from rulenmf_api import openapi, schemas
from rulenmf_api.bodies import FormBody, JsonBody, idempotency, read_either
from rulenmf_api.routes.common import IdempotencyKey, NewNaming, Paging, v1_router
from rulenmf_api.schemas import Page
from rulenmf_api.service import Caller, TheService
from rulenmf_store import access, retention, uploads
from rulenmf_store.models import Dataset
from rulenmf_store.spec import FilePath, Naming, PathDataset, fields_of
from rulenmf_store.uploads import TableUpload

router = v1_router("datasets")

_HELD: dict[int | str, openapi.Schema] = {
    200: {"model": schemas.Dataset, "description": "Your earlier dataset, found by its files' digests"}
}
_FORM = openapi.form(PathDataset, required="file", file=openapi.FILES)
_UPLOAD = openapi.body(PathDataset, _FORM | {"required": []})  # one of `file` and `path`


@router.post("", status_code=201, responses=_HELD, openapi_extra=_UPLOAD)
async def upload_dataset(
    request: Request,
    response: Response,
    service: TheService,
    user: Caller,
    idempotency_key: IdempotencyKey = None,
) -> schemas.Dataset:
    """Read a table and keep it. Repeat `file`, or zip the files, for a matrix with name files.

    With `path` in place of `file`, the matrix stays in that file on the server, and jobs read it there.
    """

    def create(body: JsonBody | FormBody) -> tuple[UUID, bool]:
        table: TableUpload | FilePath
        if isinstance(body, JsonBody):
            table = body.parse(PathDataset)
            naming = Naming(**fields_of(Naming, table))
        else:
            table, naming = body.table_or_path("file"), body.parse(Naming)
            body.finish()
        once = idempotency(idempotency_key, body)
        return uploads.create_dataset(service.database, service.settings, user, table, naming, once)

    async with read_either(request, service.settings) as body:
        dataset_id, is_new = await service.intake(lambda: create(body()))
    response.status_code = 201 if is_new else 200
    response.headers["Location"] = f"/v1/datasets/{dataset_id}"
    return await get_dataset(service, user, str(dataset_id))


@router.get("")
async def list_datasets(service: TheService, user: Caller, paging: Paging) -> Page[schemas.DatasetEntry]:
    """Yours, and those shared with the lab."""
    rows, cursor = await service.query(access.list_visible, Dataset, user, paging)
    return Page(items=[schemas.DatasetEntry.of(row) for row in rows], next=cursor)


@router.get("/{dataset_id}")
async def get_dataset(service: TheService, user: Caller, dataset_id: str) -> schemas.Dataset:
    """Its columns, how its file was read, and its first rows."""
    return await service.query(lambda session: _reply(access.readable(session, Dataset, user, dataset_id)))


@router.patch("/{dataset_id}", openapi_extra=openapi.body(Naming))
async def change_dataset(
    service: TheService, user: Caller, dataset_id: str, naming: NewNaming
) -> schemas.Dataset:
    """Rename it, or share it read-only with the lab."""
    await service.query(access.rename, Dataset, user, dataset_id, naming)
    return await get_dataset(service, user, dataset_id)


@router.delete("/{dataset_id}", status_code=204)
async def delete_dataset(service: TheService, user: Caller, dataset_id: str) -> None:
    """Jobs that were made from it, finished or not, are unharmed."""
    await service.query(retention.delete_dataset, user, dataset_id)


def _reply(dataset: Dataset) -> schemas.Dataset:
    return schemas.Dataset.of(dataset, **dataset.details)
