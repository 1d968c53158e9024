"""Opens pickles of gpasql 0.1.0 that hold its private objects, and not a saved file's bytes.

Such a pickle names classes in modules that have since moved. Stand-ins take their places and only
collect attributes. Those are laid out as a file of format version 3, which opens like any other.
"""

import base64
import sys
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, Self

import numpy as np
import polars as pl

from gpasql._additive.model.additive_model import AdditiveModel
from gpasql._core.arrays import Floats, Ints
from gpasql._core.storage import Saveable
from gpasql._core.variables import numbered
from gpasql._model.model import Model
from gpasql._model.saved_curves import scores_as_json
from gpasql._model.sketch import Sketch

Contents = tuple[pl.DataFrame, dict[str, Any]]

#: The classes that such a pickle may name, by module. Any that still exists serves as it is.
_PRIVATE = {
    "_cells.dyadic": ["Dyadic"],
    "_cells.moments": ["Basis", "Moment"],
    "_moments.basis": ["Basis", "Moment"],
    "_moments.dyadic": ["Dyadic"],
    "_predict.additive": ["Additive", "Part"],
    "_predict.stencil": ["_Levels"],
    "_results.additive_fit": ["AdditiveFit", "Effect"],
    "_results.fitted": ["Fitted"],
    "_results.sketch": ["Purpose"],
}


class _StandIn:
    """Keeps an object's attributes. The pickled named tuples are all caches, and are dropped."""

    def __new__(cls, *_: object) -> Self:
        return super().__new__(cls)


def install() -> None:
    for module, names in _PRIVATE.items():
        for name in names:
            _provide(module, name, _StandIn)
    _provide("_results.model", "Model", _becoming(Model, _of_model))
    _provide("_results.additive_model", "AdditiveModel", _becoming(AdditiveModel, _of_additive))
    _provide("_results.sketch", "Sketch", _becoming(Sketch, _of_sketch))


def _provide(module: str, name: str, kind: type) -> None:
    package, full_name = f"gpasql.{module.partition('.')[0]}", f"gpasql.{module}"
    sys.modules.setdefault(package, ModuleType(package))
    vars(sys.modules.setdefault(full_name, ModuleType(full_name))).setdefault(name, kind)


def _becoming(kind: type[Saveable], contents: Callable[[dict[str, Any]], Contents]) -> type:
    """A stand-in that turns into the public class once it has its attributes."""

    def set_state(self: Any, state: dict[str, Any]) -> None:
        vars(self).update(vars(kind._restored(*contents(state))))
        object.__setattr__(self, "__class__", kind)  # the public classes are frozen

    return type(kind.__name__, (kind,), {"__setstate__": set_state})


def _of_model(state: dict[str, Any]) -> Contents:
    fitted = state["_fitted"]
    curves, curve_of = fitted.curves, _curve_of_each_point(fitted.curves)
    # The grid's places follow from the footer, so their columns need only be there.
    places = [pl.Series(curve_of)] * len(fitted.variables.x)
    leading = [*(key.gather(curve_of) for key in fitted.keys), *places]
    table = pl.DataFrame({str(i): column for i, column in enumerate(leading)} | _values(curves))
    footer = {"variables": fitted.variables.as_json(), "curves": list(map(_of_curve, curves))}
    return table, vars(fitted) | footer


def _of_additive(state: dict[str, Any]) -> Contents:
    fit = state["_fit"]
    triangle = fit.covariance[np.triu_indices(len(fit.covariance))].astype("<f8")
    footer = {
        "variables": fit.variables.as_json(),
        "exposure": fit.exposure and vars(fit.exposure),
        "covariance": base64.b64encode(triangle.tobytes()),
        "effects": [vars(e) | {"curve": e.curve and _of_curve(e.curve)} for e in fit.effects],
    }
    curves = [effect.curve for effect in fit.effects if effect.curve]
    return pl.DataFrame(_values(curves) if curves else {}), vars(fit) | footer


def _of_sketch(state: dict[str, Any]) -> Contents:
    purpose, store = state["_purpose"], state["_store"]
    names = numbered("group", len(store.keys))
    groups = {n: key.gather(store.table["curve"]) for n, key in zip(names, store.keys, strict=True)}
    footer = {
        "variables": purpose.variables.as_json(),
        "centre": store.centre,
        "cells": store.table.height,
        **{name: state[f"_{name}"] for name in ("dropped", "inputs", "notes")},
    }
    return store.table.with_columns(**groups), vars(purpose) | footer


def _of_curve(curve: Any) -> dict[str, Any]:
    """Its attributes were named as the saved keys are."""
    saved = dict(vars(curve))
    for name in ("cluster_scores", "level_scores"):
        if saved.get(name):
            saved[name] = scores_as_json(saved[name])
    return saved


def _curve_of_each_point(curves: Sequence[Any]) -> Ints:
    return np.repeat(np.arange(len(curves)), [len(curve.values["se"]) for curve in curves])


def _values(curves: Sequence[Any]) -> dict[str, Floats]:
    names = curves[0].values
    return {name: np.concatenate([curve.values[name] for curve in curves]) for name in names}
