"""The mergeable summary of rows that users hold."""

import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import polars as pl

from gpasql._core.arrays import Ends
from gpasql._core.compatibility import SKETCH, refuse_conflicts
from gpasql._core.errors import GpaError
from gpasql._core.kernels import KERNELS
from gpasql._core.options import Bandwidth, Bounds, Grid, Options
from gpasql._core.storage import Saveable
from gpasql._core.threads import one_blas_thread
from gpasql._core.unfittable import fittable
from gpasql._core.variables import Variables, numbered
from gpasql._methods.exact.exact_steps import fit_cells
from gpasql._methods.refinement import refined_from_bins
from gpasql._model.fitted import Fitted
from gpasql._model.model import Model
from gpasql._model.text import words
from gpasql._smooth.draft import joined
from gpasql._sums import sketch_to_cells
from gpasql._sums.bin_table import from_sketch
from gpasql._sums.cell_plan import sketch_cells
from gpasql._sums.moments import Basis
from gpasql._sums.sketch_table import SketchTable


@dataclass(frozen=True)
class Purpose:
    """What a sketch was made for. Sketches merge only if they agree on all of it."""

    variables: Variables
    kernel: str
    degree: int
    order: int
    #: The lower and the upper bounds, in the covariates' units.
    bounds: tuple[tuple[float, ...], ...] | None

    @property
    def grid_ends(self) -> Ends | None:
        return None if self.bounds is None else (np.array(self.bounds[0]), np.array(self.bounds[1]))

    def differences(self, other: Self) -> str:
        parts = [self.variables.differences(other.variables)]
        for name in ("kernel", "degree", "order", "bounds"):
            mine, theirs = getattr(self, name), getattr(other, name)
            if mine != theirs:
                parts.append(f"{name} is {mine} in one and {theirs} in the other")
        return "; ".join(filter(None, parts))


@dataclass(frozen=True, eq=False, repr=False)
class Sketch(Saveable):
    """Kernel moments of some rows. Get one from `gpasql.sketch` or `gpasql.load`.

    Sketches of different rows add up with `+` or `sum`, if they were made with the same options,
    and `fit` then reads no rows. Adding an input twice is refused.
    """

    _KIND = "sketch"
    _purpose: Purpose
    _store: SketchTable
    _dropped: int
    #: A fingerprint of each file, or of the rows of a source that has no files.
    _inputs: tuple[str, ...]
    _notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return self.summary()

    @property
    def rows(self) -> int:
        """How many rows were usable."""
        return int(self._store.rows.sum())

    @property
    def dropped(self) -> int:
        """How many rows had a null, NaN or infinite x, y or weight, or a weight of zero."""
        return self._dropped

    def __add__(self, other: "Sketch") -> "Sketch":
        if not isinstance(other, Sketch):
            return NotImplemented
        if differences := self._purpose.differences(other._purpose):
            raise GpaError(
                f"These sketches do not belong together: {differences}. "
                "Make both with the same options."
            )
        if shared := _repeats(self._inputs, other._inputs):
            raise GpaError(
                f"Both sketches already hold the same {words.count(len(shared), 'input')}, whose "
                "rows would be counted twice. Merge each input once."
            )
        store = compact(self._store.merged(other._store), self._purpose)
        return Sketch(
            self._purpose, store, self._dropped + other._dropped, self._inputs + other._inputs
        )

    def __radd__(self, other: int) -> "Sketch":
        """Lets `sum` start from zero."""
        return self if other == 0 else NotImplemented

    @one_blas_thread()
    def fit(
        self,
        *,
        bandwidth: Bandwidth = "cv",
        kernel: str | None = None,
        degree: int | None = None,
        derivative: int = 0,
        order: int | None = None,
        grid: Grid = None,
        bounds: Bounds = None,
        outside: str = "null",
        quantile: None = None,
        controls: None = None,
        cluster: None = None,
    ) -> Model:
        """Fit from the moments alone.

        Args:
            bandwidth: "auto", "cv", "adaptive", or a length, which is snapped to whole cells.
            kernel: As for `gpasql.fit`, like the rest. `kernel`, `degree`, `order` and `bounds`
                default to those that the sketch was made with, and may not need more moments.

        Returns:
            The model. Its `bandwidth` is the one that was used.
        """
        refuse_for_sketches(quantile=quantile, controls=controls, cluster=cluster)
        started = time.perf_counter()
        purpose, variables = self._purpose, self._purpose.variables
        is_auto = isinstance(bandwidth, str) and bandwidth == "auto" and len(variables.x) < 3
        # "auto" needs only each cell's totals, so any sketch serves it.
        made = replace(purpose, kernel="", degree=0, order=1) if is_auto else purpose
        options = Options.of(
            variables,
            bandwidth=bandwidth,
            kernel=kernel or (made.kernel or None if order in (None, made.order) else None),
            degree=made.degree if degree is None else degree,
            order=made.order if order is None else order,
            derivative=derivative,
            grid=grid,
            bounds=bounds,
            outside=outside,
            is_sketch=True,
        ).bound(variables.x)
        options, wanted = (
            replace(options, grid_ends=options.grid_ends or purpose.grid_ends),
            options.bandwidth,
        )
        basis = self._store.basis if is_auto else self._basis_for(options)
        store = self._fittable(needs_range=wanted is None or options.grid_ends is None)
        if is_auto:
            estimates = refined_from_bins(
                from_sketch(store, variables.x[0]), store.extent(None), options
            )
        else:
            estimates = fit_cells(sketch_to_cells.laid_out(store, basis, options), options)
        if wanted is not None and any(
            (wanted != d.curve.bandwidth).any() for d in estimates.drafts
        ):
            asked = ", ".join(map(words.length, wanted, variables.x))
            estimates.notes.append(f"The bandwidth {asked} was snapped to the sketch's cells.")
        estimates = estimates._replace(
            drafts=[joined(draft, options) for draft in estimates.drafts],
            extent=replace(estimates.extent, usable=self.rows, dropped=self._dropped),
        )
        fitted = Fitted.of(variables, estimates, options, len(self._inputs))
        return Model(replace(fitted, seconds=time.perf_counter() - started))

    def summary(self) -> str:
        """The sketch in a few lines of text: its rows, its cells and what it was made for."""
        purpose, store = self._purpose, self._store
        groups = f" in {words.count(len(store.centre), 'group')}" if store.keys else ""
        items = {
            "rows": f"{self.rows:,} used, {self.dropped:,} dropped",
            "partitions": f"{len(self._inputs):,}",
            "cells": f"{store.table.height:,}{groups}",
            "made for": f"{purpose.kernel} kernel, degree {purpose.degree}, order {purpose.order}",
            **({"note": " ".join(self._notes)} if self._notes else {}),
        }
        return "\n".join(
            words.facts(f"Sketch of {words.formula(purpose.variables)}", items.items())
        )

    def to_dict(self) -> dict[str, Any]:
        """The facts of the summary, ready for JSON."""
        purpose = self._purpose
        return {
            "kind": "sketch",
            **words.roles(purpose.variables),
            "rows": self.rows,
            "dropped": self.dropped,
            "partitions": len(self._inputs),
            "cells": self._store.table.height,
            **{name: getattr(purpose, name) for name in ("kernel", "degree", "order")},
            "notes": list(self._notes),
        }

    def _contents(self) -> tuple[pl.DataFrame, dict[str, Any]]:
        store = self._store
        footer = {
            **asdict(self._purpose),
            "variables": self._purpose.variables.as_json(),
            "centre": store.centre.tolist(),
            "cells": store.table.height,
            "dropped": self._dropped,
            "inputs": self._inputs,
        }
        if self._notes:
            footer["notes"] = self._notes
        names = numbered("group", len(store.keys))
        groups = (
            column.gather(store.curve).alias(n) for column, n in zip(store.keys, names, strict=True)
        )
        return store.table.with_columns(groups), footer

    @classmethod
    def _restored(cls, table: pl.DataFrame, footer: Mapping[str, Any]) -> Self:
        variables = Variables.from_json(footer["variables"])
        bounds = footer["bounds"] and tuple(tuple(map(float, ends)) for ends in footer["bounds"])
        kernel = KERNELS[footer["kernel"]]
        purpose = Purpose(
            variables, kernel.name, int(footer["degree"]), int(footer["order"]), bounds
        )
        centre = np.array(footer["centre"], dtype=np.float64)
        firsts = table.unique("curve", keep="first", maintain_order=True)
        if table.height != footer["cells"] or firsts["curve"].to_list() != list(range(len(centre))):
            raise ValueError("its cells differ from what the footer says")
        keys = tuple(firsts[name] for name in numbered("group", len(variables.by)))
        store = SketchTable(
            table, keys, centre, Basis.of(variables, kernel, purpose.degree), kernel.closed
        )
        store = replace(store, table=table.select(*store.address, *store.basis.names))
        inputs, notes = tuple(map(str, footer["inputs"])), tuple(map(str, footer.get("notes", ())))
        return cls(purpose, store, int(footer["dropped"]), inputs, notes)

    def _basis_for(self, options: Options) -> Basis:
        purpose, store = self._purpose, self._store
        basis = Basis.of(purpose.variables, options.kernel, options.degree)
        if not set(basis.names) <= set(store.basis.names) or options.kernel.closed > store.closed:
            raise GpaError(
                f"The sketch was made for the {purpose.kernel} kernel and degree {purpose.degree}, "
                f"and lacks the moments for {options.kernel.name} and degree {options.degree}. "
                "Make it again with those options."
            )
        return basis

    def _fittable(self, needs_range: bool) -> SketchTable:
        store = self._store
        constant = np.zeros((len(store.centre), store.basis.dims), dtype=np.bool_)
        if needs_range and self.rows:
            extent = store.extent(None)
            constant = extent.low == extent.high
        least = 2 if needs_range or store.keys else 1
        return store.take(
            fittable(self._purpose.variables, store.keys, store.rows, constant, least)
        )


def _repeats(first: tuple[str, ...], second: tuple[str, ...]) -> set[str]:
    """The inputs of both. Version 1 has only a fingerprint's first part, which must then decide."""
    mine, theirs = (
        {fingerprint.partition(":")[0] for fingerprint in inputs} for inputs in (first, second)
    )
    return set(first) & (set(second) | theirs) | set(second) & mine


def refuse_for_sketches(**options: object) -> None:
    refuse_conflicts({SKETCH: True} | {name: value is not None for name, value in options.items()})


def compact(store: SketchTable, purpose: Purpose) -> SketchTable:
    return store.compacted(purpose.grid_ends, sketch_cells(len(store.centre), store.basis))
