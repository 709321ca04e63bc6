"""Rotation-only bundle adjustment for COLMAP.

The names in `__all__` are the whole public interface. Every submodule is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from .errors import InputError, OptionError, OutputError, RobaError
from .options import Options
from .version import VERSION as _VERSION

if _TYPE_CHECKING:
    from .api.arrays import solve_rotations
    from .api.check import check
    from .api.compare import compare
    from .api.evaluate import evaluate
    from .api.mapper import mapper
    from .api.merge import merge
    from .api.refine import refine, refine_rotations
    from .report.check import Check
    from .report.comparison import Comparison
    from .report.evaluation import Evaluation
    from .report.format import Report

__version__ = _VERSION
__all__ = [
    "Check",
    "Comparison",
    "Evaluation",
    "InputError",
    "OptionError",
    "Options",
    "OutputError",
    "Report",
    "RobaError",
    "check",
    "compare",
    "evaluate",
    "mapper",
    "merge",
    "refine",
    "refine_rotations",
    "solve_rotations",
]

# These load on first use, since numba and pycolmap take a second to import.
_LAZY = {
    "Check": ".report.check",
    "Comparison": ".report.comparison",
    "Evaluation": ".report.evaluation",
    "Report": ".report.format",
    "check": ".api.check",
    "compare": ".api.compare",
    "evaluate": ".api.evaluate",
    "mapper": ".api.mapper",
    "merge": ".api.merge",
    "refine": ".api.refine",
    "refine_rotations": ".api.refine",
    "solve_rotations": ".api.arrays",
}

if not _TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_import_module(_LAZY[name], __name__), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
