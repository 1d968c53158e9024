"""`gpasql.load`: opens what `save` wrote."""

from gpasql import _sketch, _storage
from gpasql._fitted import Fitted
from gpasql._model import Model
from gpasql._sketch import Sketch
from gpasql._storage import PathLike


def load(path: PathLike) -> Model | Sketch:
    """Open a saved model or sketch. Nothing in the file is run: stored SQL is only a label."""
    with _storage.opened(path) as (table, footer):
        if footer["kind"] == "model":
            return Model(Fitted.restore(table, footer))
        if footer["kind"] == "sketch":
            return _sketch.restore(table, footer)
        raise ValueError(f"unknown kind {footer['kind']!r}")
