"""The HTTP endpoints to which clients post rows."""

import asyncio
import hmac
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from pydantic import Field, StringConstraints, TypeAdapter, ValidationError
from starlette.requests import ClientDisconnect

from torchmsvar.core.errors import InputError
from torchmsvar.service.core import Service
from torchmsvar.service.counts import take_counts
from torchmsvar.service.intake import Sent
from torchmsvar.service.schemas import CountsReceipt, Receipt, Refusal
from torchmsvar.service.store.database import StoreError

MOST_BYTES, MOST_ROWS = 32 * 2**20, 50_000
_MOST_COLUMNS = 200
_BODY_SECONDS = 120.0  # The largest body takes that long at about 2 Mbit/s.
_NOT_PUNCTUATION = bytes(set(range(256)) - set(b"[]{},"))
_NO_ROW = re.compile(rb"\{,*\{|(^|[\[\]}]),,")  # An object as a value, or a value as a row.
_FORM = "Send a JSON list of objects whose values are text, numbers or null."
_TOO_WIDE = f"A request may have {_MOST_COLUMNS} columns. Leave out those that are not needed."
_Text = Annotated[str, StringConstraints(max_length=1000)]
_Cell = _Text | bool | int | float | None
_ROWS: TypeAdapter[list[dict[str, Any]]] = TypeAdapter(
    Annotated[list[dict[_Text, _Cell]], Field(max_length=MOST_ROWS, fail_fast=True)]
)
_WRITES: dict[Sent, str] = {
    "visits": "Stop visits of any routes, with the columns that `read_visits` takes.",
    "positions": "Vehicle positions, with the columns that `visits_from_positions` takes.",
    "trips": "Planned trips and cancellations, as TIDES trips_performed.",
}


def write_routes(service: Service) -> APIRouter:
    """Build the POST endpoints for visits, positions, trips and counts. Each needs the bearer token."""
    token = service.options.token

    def authorise(given: Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]) -> None:
        if not token:
            raise HTTPException(403, "Writes are off. Set TORCHMSVAR_TOKEN to a secret, and start the server again.")
        if given is None or not hmac.compare_digest(given.credentials.encode("latin-1"), token.encode()):
            remedy = "Send 'Authorization: Bearer' with the value of TORCHMSVAR_TOKEN."
            raise HTTPException(401, remedy, {"WWW-Authenticate": "Bearer"})

    router = APIRouter(dependencies=[Depends(authorise)])
    body = {"requestBody": {"required": True, "content": {"application/json": {"schema": _ROWS.json_schema()}}}}
    for kind, about in _WRITES.items():
        router.post(f"/{kind}", summary=about, operation_id=kind, openapi_extra=body)(_writer(service, kind))
    router.post("/counts", summary="A file of counts, or of vehicles' sizes, in any form that `fit` takes.")(
        _counter(service)
    )
    return router


def _counter(service: Service) -> Any:
    async def counts(request: Request, name: Annotated[str, Query(max_length=200)] = "counts") -> CountsReceipt:
        content = bytes(await _body(request))
        with _storing():
            try:
                return await run_in_threadpool(take_counts, service, name, content)
            except InputError as error:
                raise HTTPException(422, str(error)) from error

    return counts


@contextmanager
def _storing() -> Iterator[None]:
    try:
        yield
    except StoreError as error:
        text = f"Nothing was stored, so send the rows again. {error}"
        raise HTTPException(507 if error.is_full else 503, text) from error


def _writer(service: Service, kind: Sent) -> Any:
    async def write(request: Request, response: Response) -> Receipt:
        rows = await run_in_threadpool(_rows, await _body(request))
        with _storing():
            refused = await run_in_threadpool(service.take, kind, rows)
        response.status_code = 422 if rows and len(refused) == len(rows) else 200
        refusals = [Refusal(row=row, reason=reason) for row, reason in refused.items()]
        return Receipt(taken=len(rows) - len(refused), refused=refusals)

    return write


async def _body(request: Request) -> bytearray:
    too_large = HTTPException(413, f"A request may have {MOST_BYTES:,} bytes. Send the rows in several.")
    body = bytearray()
    if int(request.headers.get("Content-Length", 0)) > MOST_BYTES:
        raise too_large
    try:
        async with asyncio.timeout(_BODY_SECONDS):
            async for chunk in request.stream():
                body += chunk
                if len(body) > MOST_BYTES:
                    raise too_large
    except ClientDisconnect as error:
        raise HTTPException(400, "The request was cut short.") from error
    except TimeoutError as error:
        raise HTTPException(408, f"A request may take {_BODY_SECONDS:.0f} s. Send the rows in several.") from error
    return body


def _rows(body: bytearray) -> list[dict[str, Any]]:
    _check_shape(body)
    try:
        rows = _ROWS.validate_json(body, strict=True)
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
        where = f" at row {first['loc'][0]}" if first["loc"] else ""
        raise HTTPException(422, f"{_FORM} {first['msg']}{where}.") from None
    if len({name for row in rows for name in row}) > _MOST_COLUMNS:
        raise HTTPException(413, _TOO_WIDE)
    return rows


def _check_shape(body: bytearray) -> None:
    """Refuse a body that is too large or nested, by its punctuation alone. Parsed, it can grow a hundredfold."""
    letters = np.frombuffer(body.replace(b"\\\\", b"").replace(b'\\"', b""), np.uint8)
    is_in_text = np.logical_xor.accumulate(letters == ord('"'))
    punctuation = letters[~is_in_text].tobytes().translate(None, _NOT_PUNCTUATION)
    if punctuation.count(b"{") > MOST_ROWS:
        raise HTTPException(413, f"A request may have {MOST_ROWS:,} rows. Send them in several.")
    if b"{" + b"," * _MOST_COLUMNS in punctuation:
        raise HTTPException(413, _TOO_WIDE)
    if punctuation.count(b"[") > 1 or _NO_ROW.search(punctuation):
        raise HTTPException(422, f"{_FORM} This has another shape.")
