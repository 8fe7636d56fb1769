"""The pages under /dashboard: the library's report, rendered from the API's documents."""

from fastapi import APIRouter

from remstream_service.dashboard import routes, uploads

__all__ = ["router"]

router = APIRouter()
router.include_router(uploads.router)
router.include_router(routes.router)
