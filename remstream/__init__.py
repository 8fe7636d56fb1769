"""Relational event models that stay current while events pour in."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from remstream.charts.paper import table
    from remstream.comparison import compare
    from remstream.diagnostics import diagnose
    from remstream.errors import EstimationError, InputError, RemstreamError
    from remstream.estimation.prior import Prior
    from remstream.fitting import fit
    from remstream.model.model import Model
    from remstream.multilevel import fit_multilevel, pool_networks
    from remstream.prediction import predict
    from remstream.simulation import simulate
    from remstream.statistics_table import statistics
    from remstream.streaming.stream import Stream
    from remstream.suggestion import suggest

__version__ = "0.1.0"

__all__ = [
    "EstimationError",
    "InputError",
    "Model",
    "Prior",
    "RemstreamError",
    "Stream",
    "compare",
    "diagnose",
    "fit",
    "fit_multilevel",
    "pool_networks",
    "predict",
    "simulate",
    "statistics",
    "suggest",
    "table",
]

# Names load on first use, so that `remstream --help` does not wait for numba and polars.
_MODULES = {
    "EstimationError": "errors",
    "InputError": "errors",
    "Model": "model.model",
    "Prior": "estimation.prior",
    "RemstreamError": "errors",
    "Stream": "streaming.stream",
    "compare": "comparison",
    "diagnose": "diagnostics",
    "fit": "fitting",
    "fit_multilevel": "multilevel",
    "pool_networks": "multilevel",
    "predict": "prediction",
    "simulate": "simulation",
    "statistics": "statistics_table",
    "suggest": "suggestion",
    "table": "charts.paper",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'remstream' has no attribute {name!r}")
    return getattr(import_module(f"remstream.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
