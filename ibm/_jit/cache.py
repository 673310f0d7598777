"""Compiling kernels and programs once, and keeping the result on disk."""

import hashlib
import os
import subprocess
import sys
import tempfile
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

import llvmlite
import platformdirs

from ibm._errors import RunError
from ibm._jit import machine
from ibm._jit.language import ENTRY_NAME
from ibm._jit.machine import Library
from ibm._jit.translate import KnownFields, translate

_DIGEST_BYTES = 32
_TOOLCHAIN = ("cache.py", "lanes.py", "language.py", "machine.py", "native.py", "translate.py")
_KERNEL_FEATURES = ("+avx2", "+avx512f")  # all that `native.write_assembly` asks about the processor
_WAIT_SECONDS = 120  # for another process to compile a kernel; several times what that takes, so it must be stuck


def cache_folder() -> Path:
    return Path(os.environ.get("IBM_CACHE") or platformdirs.user_cache_dir("ibm")).expanduser()


def is_interpreted() -> bool:
    """Whether the kernel is to run as plain Python, for a debugger or for coverage."""
    return os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")


def programs_library(assembly: str) -> Library:
    host = machine.this_machine()
    return Library(_cached(_file("programs", assembly, host), lambda: host.object_code(assembly)))


class Kernel:
    """Compiled functions behind one entry point.

    `main` is that entry, for `translate.py`; or it names the module that hands it to numba, by `native.write_assembly`.
    `sources` are all the files that the compiled code depends on: a change to any other leaves the old code in the
    cache. A translated kernel may take some fields as `known`. Make each kernel at the top level of a module, where
    the tests find it and compile it for other systems.
    """

    def __init__(
        self, name: str, main: str | Callable[..., None], sources: Iterable[Path], known: KnownFields | None = None
    ) -> None:
        self._known = known
        self._name = name
        self._main = main
        self._sources = [*sources, *(Path(__file__).with_name(file) for file in _TOOLCHAIN)]
        self._library: Library | None = None
        self._lock = threading.Lock()  # its own, so that two kernels can compile side by side

    def entry(self) -> int:
        """The address of the entry point, which is compiled on first use."""
        with self._lock:
            if self._library is None:
                host = machine.this_machine()
                file = _file(self._name, self._fingerprint(), host)
                code = _cached_in_turn(file, lambda: host.object_code(host.optimised(self.assembly(host.features))))
                self._library = Library(code)
            return self._library.address(ENTRY_NAME)

    def assembly(self, features: str = "") -> str:
        """The code for a processor with these features. Numba is slow to write it, so processors share that."""
        main = self._main
        if not isinstance(main, str):
            return translate(main, self._known)
        relevant = ",".join(feature for feature in features.split(",") if feature in _KERNEL_FEATURES)
        file = _file(f"{self._name}-assembly", self._fingerprint(), machine.this_machine().triple, relevant)
        return zlib.decompress(_cached_in_turn(file, lambda: zlib.compress(_run_numba(main, relevant)))).decode()

    def _fingerprint(self) -> str:
        sources = "".join(file.read_text(encoding="utf-8") for file in self._sources)
        return f"{sources}{self._known}{version('numba')}{sys.version}"


def _run_numba(main: str, features: str) -> bytes:
    """Numba runs in a process of its own, told not to optimise: it would do so again for every level of calls."""
    settings = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    settings |= {"NUMBA_OPT": "0", "PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[2]), *sys.path])}
    command = [sys.executable, "-P", "-m", main, features]
    child = subprocess.run(command, env=settings, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    if child.returncode:
        reason = child.stderr.decode(errors="replace").strip().splitlines()[-12:]
        raise RunError("\n".join(["numba could not compile a kernel. Reinstall ibm, or report this:", *reason]))
    return child.stdout[child.stdout.index(b"; ModuleID") :]


def _file(kind: str, *depends_on: object) -> Path:
    key = hashlib.sha256(repr((depends_on, llvmlite.__version__)).encode())
    return cache_folder() / f"{kind}-{key.hexdigest()[:32]}.bin"


def _cached(file: Path, make: Callable[[], bytes]) -> bytes:
    code = _read(file)
    if code is None:
        code = make()
        _write(file, code)
    return code


def _cached_in_turn(file: Path, make: Callable[[], bytes]) -> bytes:
    """Of workers that start together, one compiles and the others wait for it."""
    if (code := _read(file)) is not None:
        return code
    with _lock_if_possible(file.with_suffix(".lock")):
        return _cached(file, make)


@contextmanager
def _lock_if_possible(path: Path) -> Iterator[None]:
    import filelock

    with ExitStack() as held:
        with suppress(OSError, NotImplementedError):  # a time-out, a read-only folder, or a file system without locks
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            held.enter_context(filelock.FileLock(path, timeout=_WAIT_SECONDS))
        yield


def _seal(file: Path, code: bytes) -> bytes:
    return hashlib.sha256(file.name.encode() + code).digest()


def _read(file: Path) -> bytes | None:
    """The code in a cache file, unless that is missing or damaged."""
    try:
        content = file.read_bytes()
    except OSError:
        return None
    code = content[_DIGEST_BYTES:]
    return code if content[:_DIGEST_BYTES] == _seal(file, code) else None


def _write(file: Path, code: bytes) -> None:
    """Write all of a cache file or none of it. A cache that cannot be written is done without."""
    with suppress(OSError):
        file.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.TemporaryDirectory(dir=file.parent) as folder:
            draft = Path(folder, file.name)
            draft.write_bytes(_seal(file, code) + code)
            draft.replace(file)
