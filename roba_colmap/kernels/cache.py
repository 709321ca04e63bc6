"""The compiled kernels on disk. Whatever goes wrong with a file costs only the time to compile.

numba's own cache trusts its files, ignores a folder that it may not write to, and keeps an index
that processes race for. Here each file stands alone, is named after what it holds, and starts with
a checksum, since damaged machine code would crash or give wrong results.
"""

import hashlib
import os
import pickle
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

from ..support.messages import logger, printable
from ..support.progress import bars_hidden

_CHECKSUM_BYTES = 32
_POLL_S = 0.05
_RUNTIME_SYMBOL = b"NRT_"  # The functions that count references start like this.


def _source_hash() -> str:
    """Of all kernel sources, which hold every constant that they use."""
    paths = sorted(Path(__file__).parent.glob("*.py"))
    source = "".join(path.read_text("utf-8") for path in paths)
    return hashlib.sha256(source.encode()).hexdigest()[:16]


def _folders() -> list[Path]:
    """Best first. In a container, the user may have no home."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    roots = [chosen] if chosen else [user_cache, str(Path(__file__).with_name("__pycache__"))]
    name = _source_hash()
    return [Path(os.path.abspath(os.path.expanduser(root)), "roba_colmap", name) for root in roots]


FOLDERS = _folders()
# By kernel: whether another process is still at work on it.
expected: dict[str, Callable[[], bool]] = {}


def stored_kernels() -> set[str]:
    """The names of those that have a file, if perhaps one for another processor."""
    names: set[str] = set()
    for folder in FOLDERS:
        with suppress(OSError):
            names.update(path.name.partition("-")[0] for path in folder.glob("*.kernel"))
    return names


def obstacle() -> str | None:
    """Why nothing can be stored, if so."""
    try:
        _write_anywhere(f"probe-{os.urandom(6).hex()}", b"0").unlink()
    except OSError as error:
        return _describe(error)
    return None


def _describe(error: Exception) -> str:
    cause = error.strerror if isinstance(error, OSError) else error
    return f"{FOLDERS[0]}: cannot store compiled code there: {cause}"


class KernelCache:
    """One kernel's files, behind the methods that numba calls on a function's cache.

    A later numba may pass those other arguments, or call further ones. The kernel is then uncached.
    """

    cache_path = str(FOLDERS[0])

    def __init__(self, name: str, numbas_own: object = None) -> None:
        self._name = name
        self._numbas_own = numbas_own
        self.files: list[Path] = []  # Those that were loaded or saved.
        self.failure: str | None = None  # Why one could not be saved.

    def __getattr__(self, name: str) -> Any:
        return getattr(self._numbas_own, name)

    def load_overload(self, *arguments: Any, **_: Any) -> Any:
        """None unless some folder has it whole, or gets it from a process that is at work on it."""
        while expected.get(self._name, bool)() and self._name not in stored_kernels():
            time.sleep(_POLL_S)
        for folder in FOLDERS:
            with suppress(Exception):  # A missing file, or a change in numba.
                from numba.core.compiler import CompileResult

                signature, context = arguments
                path = folder / self._file_name(signature, context.codegen())
                content = path.read_bytes()
                payload = content[_CHECKSUM_BYTES:]
                if content[:_CHECKSUM_BYTES] == _checksum(path.name, payload):
                    # Starting numba's runtime takes longer than loading all our kernels.
                    if _RUNTIME_SYMBOL in payload:
                        context.refresh()
                    compiled = CompileResult._rebuild(context, *pickle.loads(payload))
                    self.files.append(path)
                    return compiled
        return None

    def save_overload(self, *arguments: Any, **_: Any) -> None:
        try:
            from numba.core.serialize import dumps

            signature, compiled = arguments
            if compiled.library.has_dynamic_globals:  # Its addresses hold in this process only.
                raise ValueError(f"{self._name} uses a large global array")
            name = self._file_name(signature, compiled.codegen)
            payload = dumps(compiled._reduce())
            self.files.append(_write_anywhere(name, _checksum(name, payload) + payload))
        except Exception as error:
            self.failure = _describe(error)
            _warn_once(self.failure)

    def _file_name(self, signature: Any, codegen: Any) -> str:
        """Machines with different processors or versions can share a folder."""
        versions = numba.__version__, sys.implementation.cache_tag
        key = f"{[str(kind) for kind in signature]}{codegen.magic_tuple()}{versions}"
        return f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.kernel"


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()


def _write_anywhere(name: str, content: bytes) -> Path:
    """Into the first folder that takes it, or else raise the first one's error."""
    errors = []
    for folder in FOLDERS:
        unfinished = folder / f"{name}.{os.urandom(6).hex()}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            unfinished.write_bytes(content)
            return unfinished.replace(folder / name)
        except OSError as error:
            errors.append(error)
            with suppress(OSError):
                unfinished.unlink()
    raise errors[0]


@cache
def _warn_once(failure: str) -> None:
    with bars_hidden():
        logger.warning(
            "%s; the next run will compile again, unless NUMBA_CACHE_DIR names another folder",
            printable(failure),
        )
