"""The side that operators connect to: the token's check, the routes and the page."""

import hmac
import mimetypes
from collections.abc import Awaitable, Callable
from pathlib import Path

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.staticfiles import StaticFiles

from ocppj import CallTimeout, Csms, NotConnected, OcppError, QueueFull
from ocppj.security import redact

from .database import Database
from .ledger import UnknownTransaction
from .routes import create_routes

PUBLIC = {"/", "/page.css", "/page.js"}
"""These hold no data. Every other path needs the token, so a new route cannot be left open by mistake."""
LARGEST_BODY = 2**20
STATUSES = {NotConnected: 409, QueueFull: 503, CallTimeout: 504}
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def create_app(database: Database, csms: Csms, token: str) -> FastAPI:
    # FastAPI's own documentation pages load scripts from another site, so they are off.
    app = FastAPI(title="Reference CSMS", docs_url=None, redoc_url=None, openapi_url="/api/openapi.json")
    app.include_router(create_routes(database, csms))
    mimetypes.add_type("text/javascript", ".js")  # Windows' registry may say text/plain, which no browser would run
    app.mount("/", StaticFiles(directory=Path(__file__).with_name("page"), html=True))

    @app.middleware("http")
    async def guard(request: Request, proceed: Callable[[Request], Awaitable[Response]]) -> Response:
        """It is not a dependency, because FastAPI reads the whole body before it runs those."""
        shown = request.headers.get("authorization", "").encode()
        if request.scope["path"] not in PUBLIC and not hmac.compare_digest(shown, f"Bearer {token}".encode()):
            return JSONResponse({"detail": "the token is missing or wrong"}, 401, {"WWW-Authenticate": "Bearer"})
        if "transfer-encoding" in request.headers or int(request.headers.get("content-length", 0)) > LARGEST_BODY:
            return JSONResponse({"detail": f"a body needs a Content-Length of at most {LARGEST_BODY}"}, 413)
        response = await proceed(request)
        response.headers.update(HEADERS)
        return response

    @app.exception_handler(OcppError)
    async def call_failed(request: Request, error: OcppError) -> Response:
        status = next((status for kind, status in STATUSES.items() if isinstance(error, kind)), 502)
        return JSONResponse({"detail": redact(str(error))}, status)

    @app.exception_handler(UnknownTransaction)
    async def not_found(request: Request, error: UnknownTransaction) -> Response:
        return JSONResponse({"detail": str(error)}, 404)

    @app.exception_handler(RequestValidationError)
    async def bad_request(request: Request, error: RequestValidationError) -> Response:
        """FastAPI's own answer repeats the input, which may hold a password."""
        faults = (f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors()[:20])
        return JSONResponse({"detail": "; ".join(faults)}, 422)

    return app
