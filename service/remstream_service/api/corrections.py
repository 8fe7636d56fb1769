"""Routes that change a stream's past."""

from fastapi import APIRouter

from remstream_service.api.requests import CheckedRoute

router = APIRouter(prefix="/v1/streams", tags=["Corrections"], route_class=CheckedRoute)
