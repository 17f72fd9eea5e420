"""Timing at equal achieved error, shared by the benchmarks."""

import os
import platform
import statistics
import subprocess
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Timing:
    setting: Any
    error: float
    seconds: float


def median_time(work: Callable[[], object], seconds: float = 1.0, least: int = 3) -> float:
    """The median of as many runs as fit in about `seconds`."""
    times: list[float] = []
    while len(times) < least or sum(times) < seconds:
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def tuned(
    run: Callable[[Any], Any], settings: Iterable[Any], error: Callable[[Any], float], target: float, least: int = 3
) -> Timing:
    """The time at the first setting, from loose to tight, whose result is within `target` of the truth."""
    achieved = float("inf")
    for setting in settings:
        if (achieved := error(run(setting))) <= target:
            return Timing(setting, achieved, median_time(lambda chosen=setting: run(chosen), least=least))
    raise RuntimeError(f"no setting reached an error of {target:g}; the last gave {achieved:g}")


def tolerances(loosest: int = 2, tightest: int = 13) -> list[float]:
    return [float(f"{10 ** (-k / 8):.2g}") for k in range(8 * loosest, 8 * tightest + 1)]


def process_time(command: list[str], **environment: str) -> float:
    began = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, env=os.environ | environment)
    return time.perf_counter() - began


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.processor())
    flags = next((line for line in lines if line.startswith("flags")), "")
    vectors = "AVX-512" if "avx512f" in flags else "AVX2" if "avx2" in flags else platform.machine()
    return f"{name}, {vectors}, {os.cpu_count()} cores, Python {platform.python_version()}"


def show(name: str, timing: Timing, ours: Timing) -> None:
    ratio = timing.seconds / ours.seconds
    print(
        f"  {name:<34} {timing.seconds * 1e3:11.4g} ms   error {timing.error:.1e}   {ratio:8.1f} x   {timing.setting}"
    )


def verdict(what: str, value: float, relation: str, target: float) -> None:
    met = value >= target if relation == ">=" else value <= target
    print(f"  {'met   ' if met else 'MISSED'} {what}: {value:.3g} (target {relation} {target:g})")
