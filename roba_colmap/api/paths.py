"""The paths that the entry points are given."""

import inspect
import os
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def expanding_home(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Expand `~` in each argument that is named a path. A shell leaves it in `--flag=~/out`."""
    positional = list(inspect.signature(function).parameters)

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        first: Any = (*map(_expanded, positional, args), *args[len(positional) :])
        named: Any = {name: _expanded(name, value) for name, value in kwargs.items()}
        return function(*first, **named)

    return call


def _expanded(name: str, value: Any) -> Any:
    if "_path" not in name:
        return value
    if isinstance(value, Mapping):
        return {label: _expanded(name, path) for label, path in value.items()}
    if isinstance(value, list | tuple):
        return [_expanded(name, path) for path in value]
    return os.path.expanduser(value) if isinstance(value, str | os.PathLike) else value
