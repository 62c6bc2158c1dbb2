"""From the name of a solver to its function. Its kernels compile as its module is imported."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def load_solver(solver: str) -> Callable[..., Any]:
    """`solver` is module.function in qos_app.routing.algorithms."""
    module, name = solver.split(".")
    function: Callable[..., Any] = getattr(
        import_module(f"{__package__}.algorithms.{module}"), name
    )
    return function
