"""`gpasql.load`: opens what `save` wrote."""

from gpasql._additive.model.additive_model import AdditiveModel
from gpasql._core import storage
from gpasql._core.storage import PathLike
from gpasql._model.model import Model
from gpasql._model.sketch import Sketch


def load(path: PathLike) -> Model | AdditiveModel | Sketch:
    """Open a saved model or sketch. Nothing in the file is run: stored SQL is only a label.

    Args:
        path: A file on disk or in object storage, written by this or any earlier release.

    Returns:
        A `Model`, an `AdditiveModel` or a `Sketch`, whichever was saved.

    Raises:
        GpaError: If the file is missing, damaged or of a newer format.

    Example:
        >>> gpasql.fit("data/flights", "dep_hour", "arr_delay").save("delay.parquet")
        >>> gpasql.load("delay.parquet").rows
        327346
    """
    with storage.opened(path) as (table, footer):
        for kind in (Model, AdditiveModel, Sketch):
            if footer["kind"] == kind._KIND:
                return kind._restored(table, footer)
        raise ValueError(f"unknown kind {footer['kind']!r}")
