"""Uploaded tables."""

from fastapi import Request, Response
from sqlalchemy.orm import Session

from rulenmf.options import ReadOptions
from rulenmf_api import openapi, schemas
from rulenmf_api.bodies import read_form, read_json
from rulenmf_api.routes.common import Paging, rename, v1_router
from rulenmf_api.schemas import Page
from rulenmf_api.service import Caller, TheService
from rulenmf_store import access, datasets, retention
from rulenmf_store.models import Dataset
from rulenmf_store.spec import Naming

router = v1_router("datasets")

_UPLOAD = openapi.body(multipart=openapi.form(ReadOptions, Naming, required="file", file=openapi.FILES))


@router.post("", status_code=201, openapi_extra=_UPLOAD)
async def upload_dataset(
    request: Request, response: Response, service: TheService, user: Caller
) -> schemas.Dataset:
    """Read a table and keep it. Repeat `file`, or zip the files, for a matrix with name files."""
    async with read_form(request, service.settings) as form:
        read_table, naming = form.table_reader("file"), form.parse(Naming)
        form.finish()

        def read_and_save() -> Dataset:
            table = read_table()
            with service.database.transaction() as session:
                return datasets.save(session, user, table, naming)

        dataset = await service.heavy(read_and_save)
    response.headers["Location"] = f"/v1/datasets/{dataset.id}"
    return _reply(dataset)


@router.get("")
async def list_datasets(service: TheService, user: Caller, paging: Paging) -> Page[schemas.DatasetEntry]:
    query = access.visible(Dataset, user)
    return await service.query(lambda session: paging.page(session, Dataset, query, schemas.DatasetEntry.of))


@router.get("/{dataset_id}")
async def get_dataset(service: TheService, user: Caller, dataset_id: str) -> schemas.Dataset:
    return await service.query(lambda session: _reply(access.readable(session, Dataset, user, dataset_id)))


@router.patch("/{dataset_id}", openapi_extra=openapi.body(Naming))
async def change_dataset(
    request: Request, service: TheService, user: Caller, dataset_id: str
) -> schemas.Dataset:
    """Rename it, or share it read-only with the lab."""
    naming = await read_json(request, Naming)
    return await service.query(lambda session: _reply(rename(session, Dataset, user, dataset_id, naming)))


@router.delete("/{dataset_id}", status_code=204)
async def delete_dataset(service: TheService, user: Caller, dataset_id: str) -> None:
    """Jobs that were made from it, finished or not, are unharmed."""

    def delete(session: Session) -> None:
        retention.delete_dataset(session, access.writable(session, Dataset, user, dataset_id))

    await service.query(delete)


def _reply(dataset: Dataset) -> schemas.Dataset:
    return schemas.Dataset.of(dataset, **dataset.details)
