"""Voltage and reactive power control for a distribution substation.

Each function here does what the command of the same name does, and is imported when it is first used:

    import voltvar

    voltvar.flow("feeder.dss").loss_kw
"""

import importlib
import logging
from typing import TYPE_CHECKING, Any

from voltvar._released._hook import install as _keep_released_names
from voltvar.errors import InputError, NoSolutionError, VoltvarError

if TYPE_CHECKING:
    from voltvar._api.allocate import AllocateResult, allocate
    from voltvar._api.conformity import ConformityResult, conformity
    from voltvar._api.fleet import FleetResult, fleet
    from voltvar._api.flow import FlowResult, flow
    from voltvar._api.law import LawResult, law
    from voltvar._api.load import load_circuit, load_site
    from voltvar._api.plan import PlanResult, plan
    from voltvar._api.protect import ProtectResult, protect
    from voltvar._api.savings import SavingsResult, savings
    from voltvar._api.simulate import SimulateResult, simulate
    from voltvar._api.tune import TuneResult, tune
    from voltvar.tables.read import ReadOptions

__version__ = "0.1.0"
__all__ = [
    "AllocateResult", "ConformityResult", "FleetResult", "FlowResult", "InputError", "LawResult",
    "NoSolutionError", "PlanResult", "ProtectResult", "ReadOptions", "SavingsResult", "SimulateResult",
    "TuneResult", "VoltvarError", "allocate", "conformity", "fleet", "flow", "law", "load_circuit",
    "load_site", "plan", "protect", "savings", "simulate", "tune",
]  # fmt: skip


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'voltvar' has no attribute {name!r}")
        command = name.removesuffix("Result").lower().partition("_")[0]
        module = "tables.read" if name == "ReadOptions" else f"_api.{command}"
        return getattr(importlib.import_module(f"voltvar.{module}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


logging.getLogger(__name__).addHandler(logging.NullHandler())
_keep_released_names()
