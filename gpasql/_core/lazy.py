"""A cached property that takes no lock.

Before Python 3.12, `functools.cached_property` holds one lock for all the instances of a class. So
batches of curves that are fitted on several threads would take turns.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class lazy(Generic[Value]):
    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: object = None) -> Value:
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value
