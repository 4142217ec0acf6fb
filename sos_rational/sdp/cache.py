"""Keep compiled kernels on disk, in one folder for each Python, numba and processor.

numba's own choice of folder skips one that is read-only, as in a container image, even if it is
full. It also misses a change to a function that a kernel calls in another file.
"""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

# Their kernels call functions in other files.
_PACKAGES = "sos_rational.sdp.block", "sos_rational.model", "sos_rational.tree"


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def _sources(entry: Any) -> Iterator[bytes]:
    if entry.is_dir() and entry.name != "__pycache__":
        for child in sorted(entry.iterdir(), key=lambda child: child.name):
            yield from _sources(child)
    elif entry.name.endswith(".py"):
        yield hashlib.sha256(entry.read_bytes()).digest()


@cache
def _stamp(module: str) -> str:
    """Return a digest of the sources of a module or a package, which may lie in a zip file."""
    entry, names = resources.files("sos_rational"), module.split(".")[1:]
    for name in names:
        entry = entry / name if (entry / name).is_dir() else entry / f"{name}.py"
    return _digest(sys.modules["sos_rational"].__version__, *_sources(entry))


def _candidates() -> Iterator[Path]:
    import numba
    from llvmlite import binding
    from platformdirs import user_cache_path

    features = ""
    with suppress(RuntimeError):
        features = binding.get_host_cpu_features().flatten()
    processor = binding.get_process_triple(), binding.get_host_cpu_name(), features
    chosen = numba.config.CPU_NAME, numba.config.CPU_FEATURES, bool(numba.config.ENABLE_AVX)
    name = f"kernels-{_digest(sys.version, numba.__version__, processor, chosen)}"
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, "sos_rational", _stamp("sos_rational"), name)
    yield Path(__file__).parent / "__pycache__" / name
    # Installations that differ may share this folder, and must not overwrite each other's kernels.
    yield user_cache_path("sos_rational") / _stamp("sos_rational") / name


def _is_writable(place: Path) -> bool:
    with suppress(OSError):
        place.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=place).close()
        return True
    return False


def _mark_in(place: Path, stage: str) -> Path:
    return place / f"{_stamp('sos_rational')}.{stage.lower()}"


@cache
def folder() -> Path | None:
    """Return the first folder that holds all kernels, or else the first that can be written to."""
    candidates = list(_candidates())
    full = (place for place in candidates if os.path.exists(_mark_in(place, "all")))
    return next(full, None) or next(filter(_is_writable, candidates), None)


def mark(stage: str) -> Path | None:
    """Return the file that says that a stage is compiled, or None if there is no cache."""
    return (place := folder()) and _mark_in(place, stage)


def attach(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Have numba keep a function's compiled code in the folder, if there is one."""
    if folder() is not None:
        dispatcher._cache = _cache_type()(function)


@cache
def _cache_type() -> type:
    from numba.core import caching

    class Locator:
        def __init__(self, function: Callable[..., Any]) -> None:
            self._function = function

        @classmethod
        def from_function(cls, function: Callable[..., Any], _: str) -> "Locator":
            return cls(function)

        def ensure_cache_path(self) -> None:
            pass

        def get_cache_path(self) -> str:
            return str(folder())

        def get_source_stamp(self) -> str:
            module = self._function.__module__
            return _stamp(next((p for p in _PACKAGES if module.startswith(p)), module))

        def get_disambiguator(self) -> str:
            return self._function.__module__.removeprefix("sos_rational.")

    class Files(caching.CompileResultCacheImpl):
        _locator_classes = (Locator,)

    class Cache(caching.FunctionCache):
        _impl_class = Files

        def save_overload(self, *arguments: Any) -> None:
            # A read-only or full disk only means that the next process compiles this again.
            with suppress(OSError):
                super().save_overload(*arguments)

    return Cache
