"""The runtime of a small base station: the controller, the agent that serves it, and a client."""

from sbs_agent.client import Client
from sbs_agent.control.controller import Controller, Settings
from sbs_agent.control.observations import (
    Amounts,
    Decision,
    Estimate,
    Popularity,
    Report,
    Requests,
    Storage,
    Tick,
)
from sbs_agent.errors import InputError, NoAnswerError
from sbs_agent.service.agent import Agent
from sbs_agent.service.options import Options
from sbs_agent.tables import Tables

__all__ = [
    "Agent",
    "Amounts",
    "Client",
    "Controller",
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
