"""`orbit` against simulation just above a threshold, where transients are slow; and the time of `reproduce`.

Both methods must give every state at the end of a period to a relative 1e-8. The simulation is tuned with hindsight:
it gets the loosest tolerance and the shortest run that do, which no user could know in advance.
"""

import sys
import tempfile

from harness import Timing, hardware, median_time, process_time, show, tolerances, verdict

import pulsevax as pv

TARGET = 1e-8
# For each model: the parameter that is moved, and the values of R0 - 1. Any nearer, tuning the run takes minutes.
THRESHOLDS = {"shi2012-pulse": ("tau", (1e-2, 1e-3, 1e-4)), "wei2008": ("T", (1e-2, 1e-3))}


def compare(model: pv.Model) -> tuple[Timing, Timing]:
    found = pv.orbit(model)
    assert found.period
    period = found.period

    def state(cycles: int, rtol: float) -> dict[str, float]:
        run = pv.simulate(model, times=[cycles * period], rtol=rtol)
        return {name: float(run[name][0]) for name in found.state}

    def error(values: dict[str, float]) -> float:
        return max(abs(values[name] / truth[name] - 1) for name in truth)

    cycles = 64
    while max(abs(x / found.state[name] - 1) for name, x in state(cycles, 1e-12).items()) > TARGET / 2:
        cycles *= 2
    truth = state(2 * cycles, 1e-13)
    rtol = next(rtol for rtol in tolerances(4, 12)[::2] if error(state(cycles, rtol)) <= 0.8 * TARGET)
    short = cycles // 4
    while cycles - short > cycles / 50:
        middle = (short + cycles) // 2
        short, cycles = (short, middle) if error(state(middle, rtol)) <= TARGET else (middle, cycles)
    setting = f"{cycles:,} periods, rtol {rtol:.0e}"
    return (
        Timing("", error(dict(found.state)), median_time(lambda: pv.orbit(model), 0.3)),
        Timing(setting, error(state(cycles, rtol)), median_time(lambda: state(cycles, rtol), 0.3)),
    )


def main() -> None:
    print(hardware())
    for name, (parameter, margins) in THRESHOLDS.items():
        for margin in margins:
            value = pv.critical(name, parameter, between=(0.1, 5), target=1 + margin).value
            assert value is not None
            print(f"{name}, R0 = {1 + margin}")
            try:
                ours, run = compare(pv.load(name).with_values({parameter: value}))
            except pv.ComputationError as error:
                print(f"  no comparison: {error.message}")
                continue
            show("orbit", ours, ours)
            show("simulate", run, ours)
    print("reproduce, all five papers, as a whole process")
    command = [sys.executable, "-m", "pulsevax", "reproduce"]
    verdict("seconds for the claims", process_time(command), "<=", 60)
    with tempfile.TemporaryDirectory() as folder:
        verdict("seconds with the figures", process_time([*command, "--out", folder]), "<=", 60)


if __name__ == "__main__":
    main()
