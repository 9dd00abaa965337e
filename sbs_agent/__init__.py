"""The controller, the agent that serves it, and a client. A base station needs only this package.

It imports none of the other three packages, and no SciPy, plotting or solver. The table file's format and a
few small helpers live here at the top.
"""

import importlib
from typing import TYPE_CHECKING

__all__ = [
    "Agent",
    "Amounts",
    "Announcement",
    "Client",
    "Controller",
    "Counts",
    "Decision",
    "Estimate",
    "InputError",
    "NoAnswerError",
    "Options",
    "Popularity",
    "Report",
    "Requests",
    "Settings",
    "Storage",
    "Tables",
    "Tick",
]

if TYPE_CHECKING:
    from sbs_agent.client import Client
    from sbs_agent.control.controller import Controller
    from sbs_agent.control.observations import (
        Amounts,
        Announcement,
        Counts,
        Decision,
        Estimate,
        Popularity,
        Report,
        Requests,
        Storage,
        Tick,
    )
    from sbs_agent.control.settings import Settings
    from sbs_agent.errors import InputError, NoAnswerError
    from sbs_agent.service.agent import Agent
    from sbs_agent.service.options import Options
    from sbs_agent.tables import Tables
else:
    # Imported on first use: a `Controller` needs no sockets, and the command sets NumPy up before it loads.
    _HOMES = {
        "Agent": "service.agent",
        "Client": "client",
        "Controller": "control.controller",
        "InputError": "errors",
        "NoAnswerError": "errors",
        "Options": "service.options",
        "Settings": "control.settings",
        "Tables": "tables",
    }

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(
            importlib.import_module(f"{__name__}.{_HOMES.get(name, 'control.observations')}"), name
        )

    def __dir__() -> list[str]:
        return __all__
