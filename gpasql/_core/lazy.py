"""A cached property that takes no lock.

Before Python 3.12, `functools.cached_property` holds one lock for all the instances of a class. So
batches of curves that are fitted on several threads would take turns.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

Cached = TypeVar("Cached")


class lazy(Generic[Cached]):
    def __init__(self, compute: Callable[[Any], Cached]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: object = None) -> Cached:
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value
