"""Exact thresholds and fast simulation for epidemic models with pulse vaccination and delays.

What `__all__` lists is public; the rest is not.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from pulsevax._version import __version__

if TYPE_CHECKING:
    from pulsevax.analysis.dynamics.results import Bifurcations, Orbit
    from pulsevax.analysis.outlook import Outlook
    from pulsevax.analysis.results import Analysis, Critical, Simulation
    from pulsevax.analysis.sensitivity import Sensitivity
    from pulsevax.analysis.symbolic.result import ClosedForm
    from pulsevax.api.calendars import campaigns, outlook
    from pulsevax.api.comparing import compare
    from pulsevax.api.describing import check, models, reproduce, show
    from pulsevax.api.dynamics import bifurcate, orbit
    from pulsevax.api.exchange import convert
    from pulsevax.api.fitting import fit
    from pulsevax.api.loading import load, parse
    from pulsevax.api.planning import plan
    from pulsevax.api.runs import extinction, simulate
    from pulsevax.api.sharing import explore, report
    from pulsevax.api.sweeps import sweep, uncertainty
    from pulsevax.api.thresholds import analyze, critical, sensitivity
    from pulsevax.errors import ComputationError, InputError, PulsevaxError
    from pulsevax.model.model import Model
    from pulsevax.papers.reproduction import Reproduction
    from pulsevax.present.campaigns import Campaigns
    from pulsevax.present.dataset import Sweep
    from pulsevax.present.descriptions import Catalog, Check, Listing
    from pulsevax.present.explorer.result import Explorer
    from pulsevax.present.report.result import Report
    from pulsevax.result import Result
    from pulsevax.sbml.result import Conversion
    from pulsevax.studies.compare.result import Comparison
    from pulsevax.studies.fit.result import Fit
    from pulsevax.studies.plan.result import Plan
    from pulsevax.studies.stochastic.results import Ensemble, Extinction
    from pulsevax.studies.uncertainty import Uncertainty

__all__ = [
    "Analysis",
    "Bifurcations",
    "Campaigns",
    "Catalog",
    "Check",
    "ClosedForm",
    "Comparison",
    "ComputationError",
    "Conversion",
    "Critical",
    "Ensemble",
    "Explorer",
    "Extinction",
    "Fit",
    "InputError",
    "Listing",
    "Model",
    "Orbit",
    "Outlook",
    "Plan",
    "PulsevaxError",
    "Report",
    "Reproduction",
    "Result",
    "Sensitivity",
    "Simulation",
    "Sweep",
    "Uncertainty",
    "__version__",
    "analyze",
    "bifurcate",
    "campaigns",
    "check",
    "compare",
    "convert",
    "critical",
    "explore",
    "extinction",
    "fit",
    "load",
    "models",
    "orbit",
    "outlook",
    "parse",
    "plan",
    "report",
    "reproduce",
    "sensitivity",
    "show",
    "simulate",
    "sweep",
    "uncertainty",
]

# Names load on first use, so that importing the package costs nothing and the command line runs before NumPy does.
_HOMES = {
    "analysis.dynamics.results": ("Bifurcations", "Orbit"),
    "analysis.outlook": ("Outlook",),
    "analysis.results": ("Analysis", "Critical", "Simulation"),
    "analysis.sensitivity": ("Sensitivity",),
    "analysis.symbolic.result": ("ClosedForm",),
    "api.calendars": ("campaigns", "outlook"),
    "api.comparing": ("compare",),
    "api.describing": ("check", "models", "reproduce", "show"),
    "api.dynamics": ("bifurcate", "orbit"),
    "api.exchange": ("convert",),
    "api.fitting": ("fit",),
    "api.loading": ("load", "parse"),
    "api.planning": ("plan",),
    "api.runs": ("extinction", "simulate"),
    "api.sharing": ("explore", "report"),
    "api.sweeps": ("sweep", "uncertainty"),
    "api.thresholds": ("analyze", "critical", "sensitivity"),
    "errors": ("ComputationError", "InputError", "PulsevaxError"),
    "model.model": ("Model",),
    "papers.reproduction": ("Reproduction",),
    "present.campaigns": ("Campaigns",),
    "present.dataset": ("Sweep",),
    "present.descriptions": ("Catalog", "Check", "Listing"),
    "present.explorer.result": ("Explorer",),
    "present.report.result": ("Report",),
    "result": ("Result",),
    "sbml.result": ("Conversion",),
    "studies.stochastic.results": ("Ensemble", "Extinction"),
    "studies.compare.result": ("Comparison",),
    "studies.fit.result": ("Fit",),
    "studies.plan.result": ("Plan",),
    "studies.uncertainty": ("Uncertainty",),
}

if not TYPE_CHECKING:  # a type checker that saw __getattr__ would accept any misspelt name

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                value = globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
                return value
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
