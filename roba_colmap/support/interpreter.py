"""Start a module of this package that needs only the standard library as a program of its own."""

import os
import sys
from types import ModuleType


def has_interpreter() -> bool:
    """In a frozen or embedding application, `sys.executable` is that application."""
    return "python" in os.path.basename(sys.executable or "").lower()


def command_for(module: ModuleType) -> list[str]:
    """Isolated and without site packages, it starts in a hundredth of a second."""
    return [sys.executable, "-I", "-S", str(module.__file__)]
