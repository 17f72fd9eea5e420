"""From LLVM text to a callable function, through a cache on disk that may be damaged, shared or read-only."""

import ctypes
import hashlib
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm

from pulsevax.errors import InputError
from pulsevax.files import replacing

MOST_FILES = 1000  # in the cache; past that, the older half goes
_SEAL_BYTES = hashlib.sha256().digest_size
_lock = threading.Lock()  # LLVM's global context is not thread-safe


class Processor(NamedTuple):
    """A kind of machine to compile for, in LLVM's terms."""

    triple: str  # the architecture and the operating system
    cpu: str
    features: str  # such as "+avx,-avx512f"


@cache
def _skip_checksum_search() -> None:
    """Stop LLVM from looking for cyclic redundancy checks among our loops, which can take it hours.

    From version 22 it suspects every loop that runs a multiple of 8 times (8 lanes, or 16 ages) and carries a value
    that a `select` chooses. It then follows each path back from that value without noting where it has been, and a
    bisection of 4,000 times has billions of them. Versions that do not know the option ignore it.
    """
    llvm.set_option("pulsevax", "-disable-loop-idiom-hashrecognize")


@cache
def _host() -> Processor:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def register_width() -> int:
    """The doubles in one of this machine's vector registers."""
    features = _host().features.split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


def _target(processor: Processor, effort: int) -> Any:
    triple, cpu, features = processor
    return llvm.Target.from_triple(triple).create_target_machine(cpu, features, effort, jit=True)


def _compile(text: str, thorough: bool, processor: Processor) -> bytes:
    """An object file. Unless `thorough`, only the few passes run that repay their time in any run."""
    _skip_checksum_search()
    machine = _target(processor, 2 if thorough else 1)
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2 if thorough else 1)
    options.loop_unrolling = False
    builder = llvm.create_pass_builder(machine, options)
    if thorough:
        passes = builder.getModulePassManager()
    else:
        passes = llvm.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
    passes.run(module, builder)
    return bytes(machine.emit_object(module))


def cache_folder() -> Path:
    """Where compiled code is kept: PULSEVAX_CACHE, or else the user's own cache folder."""
    if chosen := os.environ.get("PULSEVAX_CACHE"):
        return Path(chosen)
    import platformdirs

    return platformdirs.user_cache_path("pulsevax")


def _seal(key: str, machine_code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + machine_code).digest()


def _fetch(path: Path) -> bytes | None:
    """The cached code, unless it is damaged or somebody else could have written it."""
    with suppress(OSError):
        if path.is_file():
            with open(path, "rb") as file:
                status = os.fstat(file.fileno())
                if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
                    return None
                seal, machine_code = file.read(_SEAL_BYTES), file.read()
            if seal == _seal(path.name, machine_code):
                return machine_code
    return None


def _keep(path: Path, machine_code: bytes) -> None:
    with suppress(OSError, InputError):
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with replacing(path, disposable=True) as file:
            file.write(_seal(path.name, machine_code) + machine_code)
        path.chmod(0o600)
        kept = list(path.parent.glob("*.pvcode"))
        if len(kept) > MOST_FILES:
            for old in sorted(kept, key=os.path.getmtime)[: MOST_FILES // 2]:
                old.unlink()


def load(text: str, name: str, pointers: int, thorough: bool) -> Callable[..., None]:
    """The function `name` of a module, which takes only pointers. Calls release the interpreter's lock."""
    with _lock:
        key = hashlib.sha256(repr((text, thorough, _host(), llvmlite.__version__)).encode())
        path = cache_folder() / f"{key.hexdigest()[:40]}.pvcode"
        machine_code = _fetch(path)
        if machine_code is None:
            machine_code = _compile(text, thorough, _host())
            _keep(path, machine_code)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target(_host(), 0))
        engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
        engine.finalize_object()
        function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * pointers)(engine.get_function_address(name))
    vars(function)["engine"] = engine  # it owns the memory that the function lives in
    return function
