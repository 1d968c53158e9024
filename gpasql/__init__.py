"""Kernel regression inside DuckDB, by Grid Point Approximation."""

from pathlib import Path as _Path

from gpasql import _namespaces  # noqa: F401 (registers `gpa` with Polars)
from gpasql._apply import evaluate, predict
from gpasql._errors import GpaError, GpaWarning
from gpasql._exact import exact
from gpasql._fit import fit
from gpasql._load import load
from gpasql._make_sketch import sketch
from gpasql._model import Model
from gpasql._sketch import Sketch
from gpasql._source.paths import check_output
from gpasql._sqltext import sql_script
from gpasql._variables import SQL

__version__ = "0.1.0"
__all__ = [
    "SQL",
    "GpaError",
    "GpaWarning",
    "Model",
    "Sketch",
    "check_output",
    "evaluate",
    "exact",
    "fit",
    "load",
    "predict",
    "sketch",
    "sql_script",
]

# Installing moves `sql/` and `cli/` into this package. In a checkout they lie beside it.
if not (_Path(__file__).parent / "sql").is_dir():
    __path__.append(str(_Path(__file__).parent.parent))


def __getattr__(name: str) -> object:
    """Import `gpasql.sklearn` on first use, since scikit-learn is optional and slow to load."""
    if name == "sklearn":
        from importlib import import_module

        return import_module("gpasql.sklearn")
    raise AttributeError(f"module 'gpasql' has no attribute {name!r}")
