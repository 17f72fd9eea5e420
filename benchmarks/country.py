"""The four scenarios of examples/country, as a whole process with an empty cache, beside a plain SciPy script.

Usage: python benchmarks/country.py FOLDER [COUNTRY ...]. The folder holds the files that the example's README lists.
"""

import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import hardware, verdict

MODEL = Path(__file__).parents[1] / "examples" / "country" / "measles.epi"
MOST_UNITS = 30
# The unit: thirty years of an SEIR model without strata, with a campaign every third year.
UNIT = """
from scipy.integrate import solve_ivp
def rates(t, y):
    S, E, I = y
    return 0.03*(1 - S) - 780*S*I, 780*S*I - 45.655*E, 45.625*E - 52.173*I
y = [0.065, 3e-4, 3e-4]
for start in range(0, 30, 3):
    y = solve_ivp(rates, (start, start + 3), y, "LSODA", rtol=1e-8, atol=1e-100).y[:, -1] * [0.4, 1, 1]
"""


def cpu_time(arguments: list[str], **environment: str) -> tuple[float, str]:
    """The seconds of CPU that Python takes with these arguments, over all its threads, and what it prints."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, *arguments]
    done = subprocess.run(command, check=True, capture_output=True, text=True, env=os.environ | environment)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, done.stdout


def main(folder: str, *countries: str) -> None:
    unit = statistics.median(cpu_time(["-c", UNIT])[0] for _ in range(5))
    print(f"{hardware()}\nOne unit is {unit:.2f} s of CPU.")
    for country in countries or ("Ethiopia",):
        with tempfile.TemporaryDirectory() as scratch:
            shutil.copytree(folder, scratch, dirs_exist_ok=True)
            model = shutil.copy(MODEL, scratch)
            options = ["--set", f"country={country}", "--since", "2000-01-01", "--until", "2021-01-01", "--json"]
            cache = os.path.join(scratch, "cache")
            seconds, printed = cpu_time(["-m", "pulsevax", "compare", model, *options], PULSEVAX_CACHE=cache)
        averted = {name: own["cases"] / 1000 for name, own in json.loads(printed)["averted"].items()}
        first, campaigns = averted["first_dose"], averted["first_dose_and_campaigns"] - averted["first_dose"]
        print(f"{country}, {seconds:.1f} s. Thousands of cases averted:")
        print(f"  all doses {averted['base']:,.0f}; first dose {first:,.0f}; campaigns {campaigns:,.0f}")
        verdict("four scenarios, in units", seconds / unit, "<=", MOST_UNITS)


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
