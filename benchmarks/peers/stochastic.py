"""The peers of benchmarks/chance.py. It runs this file in an interpreter that has them, which need not have pulsevax.

Run: python stochastic.py PEER FOLDER. The folder holds `task.npz`, and gets `answer.npz`: the CPU time of each repeat,
and the runs. Building a peer's model is not timed.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np


def rebop_sir(task):
    """Through its compiled class, since the usual `run` spends a millisecond on making an xarray of each result."""
    import rebop

    people = int(task["people"])
    model = rebop.Gillespie()
    model.add_reaction(float(task["beta"]) / people, ["S", "I"], ["I", "I"])
    model.add_reaction(float(task["gamma"]), ["I"], ["R"])
    start, until = {"S": people - people // 100, "I": people // 100, "R": 0}, float(task["times"][-1])
    model.gillespie.set_init(start)

    def final_size(seed):
        _, counts = model.gillespie.run(until, len(task["times"]) - 1, params={}, seed=seed)
        return counts["R"][-1]

    return lambda: [final_size(seed) for seed in range(int(task["runs"]))]


def gillespy2_sir(task):
    import gillespy2

    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # where it finds SCons
    people, model = int(task["people"]), gillespy2.Model(name="SIR")
    starts = {"S": people - people // 100, "I": people // 100, "R": 0}
    model.add_species([gillespy2.Species(name=name, initial_value=n, mode="discrete") for name, n in starts.items()])
    contact = gillespy2.Parameter(name="contact", expression=float(task["beta"]) / people)
    recovery = gillespy2.Parameter(name="recovery", expression=float(task["gamma"]))
    model.add_parameter([contact, recovery])
    infect = gillespy2.Reaction(name="infect", reactants={"S": 1, "I": 1}, products={"I": 2}, rate=contact)
    recover = gillespy2.Reaction(name="recover", reactants={"I": 1}, products={"R": 1}, rate=recovery)
    model.add_reaction([infect, recover])
    model.timespan(task["times"])
    solver = gillespy2.SSACSolver(model=model)
    return lambda: [run["R"][-1] for run in solver.run(number_of_trajectories=int(task["runs"]), seed=1)]


def laser_measles(task, seed):
    """Its own tracker of places is a loop in Python, so each day's counts are copied in one step instead."""
    import polars as pl
    from laser.measles import compartmental, create_component
    from laser.measles.compartmental import components

    class Mixing:
        mixing_matrix = np.ascontiguousarray(task["mixing"].T)

    class Recorder:
        def __init__(self, *_, **__):
            pass

        def __call__(self, model, tick):
            rows[tick] = model.patches.states

    start, days = task["start"], int(task["days"])
    places, rows = start.shape[1], np.zeros((days, *start.shape))
    columns = {"id": [f"p{k}" for k in range(places)], "pop": start.sum(axis=0).astype(int)}
    columns |= {"lat": np.zeros(places), "lon": np.zeros(places), "mcv1": np.full(places, float(task["routine"]))}
    settings = compartmental.CompartmentalParams(num_ticks=days, seed=seed, verbose=False, show_progress=False)
    model = compartmental.CompartmentalModel(pl.DataFrame(columns), settings)
    rates = {name: float(task[name]) for name in ("beta", "exp_mu", "inf_mu", "seasonality")}
    per_thousand = {f"crude_{name}_rate": 1000 * ((1 + float(task[name])) ** 365 - 1) for name in ("birth", "death")}
    model.components = [
        create_component(components.InfectionProcess, components.InfectionParams(mixer=Mixing(), **rates)),
        create_component(
            components.VitalDynamicsProcess, components.VitalDynamicsParams(mcv1_efficacy=1, **per_thousand)
        ),
        Recorder,
    ]
    model.patches.states[:] = start

    def run():
        model.run()
        return rows[:, 2].sum(axis=1)

    return run


def cpu_seconds():
    """Of this process and of those that it has waited for, since GillesPy2 runs its solver as one."""
    return time.process_time() + sum(os.times()[2:4])


if __name__ == "__main__":
    peer, folder = sys.argv[1], Path(sys.argv[2])
    given = dict(np.load(folder / "task.npz"))
    repeats = range(int(given["repeats"]))
    if peer == "laser-measles":
        works = [laser_measles(given, seed + 1) for seed in repeats]
    else:
        works = [{"rebop": rebop_sir, "GillesPy2": gillespy2_sir}[peer](given)] * len(repeats)
    seconds, results = [], []
    for work in works:
        began = cpu_seconds()
        results.append(work())
        seconds.append(cpu_seconds() - began)
    np.savez(folder / "answer.npz", seconds=seconds, results=results)
