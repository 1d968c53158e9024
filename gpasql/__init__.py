"""Kernel regression inside DuckDB, by Grid Point Approximation."""

from pathlib import Path as _Path

from gpasql._core import collector as _collector

with _collector.paused():
    from gpasql._additive.arguments import additive
    from gpasql._additive.model.additive_model import AdditiveModel
    from gpasql._api import namespaces as _namespaces  # noqa: F401 (registers `gpa` with Polars)
    from gpasql._api import old_pickles as _old_pickles
    from gpasql._api.evaluate import evaluate
    from gpasql._api.exact import exact
    from gpasql._api.fit import fit
    from gpasql._api.load import load
    from gpasql._api.make_sketch import sketch
    from gpasql._api.predict import predict
    from gpasql._api.smooth_in_sql import register
    from gpasql._core.errors import GpaError, GpaWarning
    from gpasql._core.variables import SQL
    from gpasql._core.write_sql import sql_script
    from gpasql._io.paths import check_output
    from gpasql._model.model import Model
    from gpasql._model.sketch import Sketch

__version__ = "0.2.0"
__all__ = [
    "SQL",
    "AdditiveModel",
    "GpaError",
    "GpaWarning",
    "Model",
    "Sketch",
    "additive",
    "check_output",
    "evaluate",
    "exact",
    "fit",
    "load",
    "predict",
    "register",
    "sketch",
    "sql_script",
]

# A pickle names its class by these, so it never depends on the private layout.
Model.__module__ = AdditiveModel.__module__ = Sketch.__module__ = __name__
_old_pickles.install()

# Installing moves `sql/` and `cli/` into this package. In a checkout they lie beside it.
if not (_Path(__file__).parent / "sql").is_dir():
    __path__.append(str(_Path(__file__).parent.parent))


def __getattr__(name: str) -> object:
    """Import `gpasql.sklearn` on first use, since scikit-learn is optional and slow to load."""
    if name == "sklearn":
        from importlib import import_module

        return import_module("gpasql.sklearn")
    raise AttributeError(f"module 'gpasql' has no attribute {name!r}")
