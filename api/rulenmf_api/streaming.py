"""Replies that are sent while they are made, so that a large one is never held whole."""

from collections.abc import AsyncIterator, Callable, Iterator

from fastapi import Response
from fastapi.responses import StreamingResponse

from rulenmf.results.export import Pieces
from rulenmf_api.routes.common import as_attachment
from rulenmf_api.service import Service

BATCH_BYTES = 4 * 2**20


async def streamed(
    service: Service, make: Callable[[], Pieces], media_type: str, file_name: str | None = None
) -> Response:
    """Stream the pieces, or send a short reply whole. An error in the first batch still gets its status."""
    pieces = await service.heavy(lambda: iter(make()))
    headers = as_attachment(file_name) if file_name else None
    batch = await service.heavy(_batch, pieces)
    if len(batch) < BATCH_BYTES:
        return Response(batch, media_type=media_type, headers=headers)

    async def batches(batch: bytes) -> AsyncIterator[bytes]:
        while batch:
            yield batch
            batch = await service.heavy(_batch, pieces)

    return StreamingResponse(batches(batch), media_type=media_type, headers=headers)


def _batch(pieces: Iterator[bytes]) -> bytes:
    """Join pieces into at least BATCH_BYTES, or into all that is left."""
    taken, size = [], 0
    for piece in pieces:
        taken.append(piece)
        if (size := size + len(piece)) >= BATCH_BYTES:
            break
    return b"".join(taken)
