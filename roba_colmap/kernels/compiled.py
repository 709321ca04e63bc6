"""How kernels are compiled.

Kernels release the GIL, allocate nothing and work on a range of items whose outputs no other
range touches. Three things here are beyond numba's documented interface: some compiler options,
skipping one of its passes, and giving a function our own cache. If a later numba changes them,
kernels run slower, compile slower or stay uncached.
"""

import gc
import hashlib
import pkgutil
import threading
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

from ..errors import OptionError
from .cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])


def _if_known(**options: bool) -> dict[str, bool]:
    """Those of these undocumented options that this numba has."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def _lean_pipeline() -> dict[str, Any]:
    """The option for a compiler that optimises each module once, if this numba allows it.

    numba would first optimise every function on its own.
    """
    try:
        from numba.core.compiler import Compiler

        class LeanCompiler(Compiler):  # type: ignore[misc]
            def define_pipelines(self) -> Any:
                with suppress(Exception):
                    codegen = self.state.targetctx.codegen()
                    layout = codegen._data_layout
                    library = codegen.create_library("kernel")
                    library.enable_object_caching()
                    library._optimize_functions = lambda module, *_, **__: setattr(
                        module, "data_layout", layout
                    )
                    self.state.library = library
                return super().define_pipelines()

    except (ImportError, TypeError):
        return {}
    return {"pipeline_class": LeanCompiler}


_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",  # A zero check on each division would block vectorisation.
    "fastmath": {"contract", "reassoc", "nsz"},  # NaN and infinity keep their meaning.
    # Threads would contend for the reference counts of shared arrays. Wrappers take compile time.
    **_if_known(_nrt=False, no_cfunc_wrapper=True),
}
_KERNEL_OPTIONS = _OPTIONS | _lean_pipeline()
_INNER_OPTIONS: dict[str, Any] = _KERNEL_OPTIONS | _if_known(no_cpython_wrapper=True)


_caches: dict[str, KernelCache] = {}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, on first use, and cache it on disk if possible."""
    name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
    dispatcher: Any = numba.njit(**_KERNEL_OPTIONS)(function)
    if dispatcher is function:
        return cast(Function, _refuse)
    _caches[name] = KernelCache(name, getattr(dispatcher, "_cache", None))
    dispatcher._cache = _caches[name]
    return cast(Function, dispatcher)


def _refuse(*_: object) -> NoReturn:
    """Kernels hold LLVM instructions, and in plain Python a run would take days."""
    raise OptionError("the solver only runs compiled, so NUMBA_DISABLE_JIT must be unset or 0")


def all_caches() -> dict[str, KernelCache]:
    """Those of all kernels in this folder, even of modules that nothing has imported yet."""
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        import_module(f".{module.name}", __package__)
    return dict(_caches)


def routine(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(**_INNER_OPTIONS)(function))


def inline(function: Function) -> Function:
    """Compile a function into its callers, so that their loops still vectorise."""
    return cast(Function, numba.njit(forceinline=True, **_INNER_OPTIONS)(function))


def shared(function: Function) -> Function:
    """Let kernels inline a function that stays plain Python for all other callers."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


# Wraps a constant argument of a routine, which numba would otherwise compile anew for its value.
variable = cast(Callable[[int], int], np.int64)
# Wraps an index, which spares the test for a negative one.
unsigned = cast(Callable[[int], int], np.uint64)


class _Digest:
    """Stands in for a compressor whose output only has to be a unique tag."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()

    def compress(self, data: bytes) -> bytes:
        self._hash.update(data)
        return b""

    def flush(self) -> bytes:
        return self._hash.digest()[:12]


class _CompileListener(event.Listener):
    """Announces the first compilation, and keeps the compiling thread away from zlib during each.

    pycolmap 4.2's Linux wheels export a second zlib. If they are imported before Python's `zlib`,
    the two get mixed, and the next deflate aborts the process. numba deflates its flags only to
    tag symbols with them, which a hash does as well. It compiles under a lock, one job at a time.
    """

    def __init__(self, announce: Callable[[], None]) -> None:
        self._pending = [announce]
        self._replaced: list[Any] = []
        self._collected_garbage = False

    def on_start(self, event: Any) -> None:
        if self._pending:
            self._pending.pop()()
        if not self._replaced:  # Searching numba's many objects for garbage takes seconds.
            self._collected_garbage = gc.isenabled()
            gc.disable()
        real = zlib.compressobj
        compiler = threading.get_ident()

        def compressobj(*args: Any, **kwargs: Any) -> Any:
            return _Digest() if threading.get_ident() == compiler else real(*args, **kwargs)

        self._replaced.append(getattr(real, "real", real))
        compressobj.real = self._replaced[-1]  # type: ignore[attr-defined]
        zlib.compressobj = compressobj

    def on_end(self, event: Any) -> None:
        if self._replaced and (real := self._replaced.pop()) and not self._replaced:
            zlib.compressobj = real
            if self._collected_garbage:
                gc.enable()


def compiling(announce: Callable[[], None]) -> AbstractContextManager[Any]:
    """Make it safe to compile inside the block, and call back once if that happens."""
    return event.install_listener("numba:compile", _CompileListener(announce))
