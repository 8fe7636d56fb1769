"""The pages under /dashboard: the library's report, rendered from the API's documents."""

from remstream_service.dashboard.routes import router

__all__ = ["router"]
