"""The web application: the API, the dashboard, and the guard in front of both."""

from collections.abc import Callable

from anyio import CapacityLimiter
from fastapi import Depends, FastAPI
from fastapi.middleware.gzip import GZipMiddleware
from fastapi.security import HTTPBearer
from fastapi.staticfiles import StaticFiles

from remstream import __version__
from remstream_service import dashboard
from remstream_service.api import (
    corrections,
    deletions,
    events,
    health,
    predictions,
    proxies,
    results,
    shapes,
    streams,
)
from remstream_service.api.access import Access, Guard, authorize
from remstream_service.api.requests import PARSERS
from remstream_service.api.responses import handle_errors
from remstream_workers.intake import Intake


def create_app(intake: Intake, access: Access, is_closing: Callable[[], bool]) -> FastAPI:
    """Once `is_closing`, requests that wait for a worker answer with what they have."""
    app = FastAPI(
        title="remstream",
        version=__version__,
        description="Relational event models that stay current while events pour in.",
        docs_url=None,
        redoc_url=None,
        servers=proxies.SERVERS,
        generate_unique_id_function=lambda route: route.name,
        dependencies=[Depends(authorize)],
    )
    app.state.intake = intake
    app.state.is_closing = is_closing
    app.state.predictor = predictions.Predictor(intake)
    app.state.parsers = CapacityLimiter(PARSERS)
    app.state.parser_of_large = CapacityLimiter(1)
    # The guard checks tokens. This only gives /docs its button for entering one.
    documented = [Depends(HTTPBearer(auto_error=False))] if access.has_tokens else []
    for part in (streams, events, corrections, deletions, results, predictions, health):
        app.include_router(part.router, responses=shapes.PROBLEMS, dependencies=documented)
    app.include_router(dashboard.router, include_in_schema=False)
    app.include_router(proxies.router)
    app.mount("/docs/static", StaticFiles(packages=[("fastapi_offline", "static")]))
    handle_errors(app)
    app.add_middleware(GZipMiddleware, minimum_size=2048, compresslevel=2)
    app.add_middleware(proxies.RelativeRedirects)
    app.add_middleware(proxies.HeadAsGet)
    app.add_middleware(Guard, access=access, database=intake.database)
    return app
