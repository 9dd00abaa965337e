"""Logs whose fields have places and no names. `vendors` has the expression for each."""

import re

from sbs_agent.feeds.formats.base import TextFormat
from sbs_agent.feeds.formats.fields import Fields
from sbs_agent.feeds.formats.vendors import Vendor
from sbs_agent.feeds.records import Columns, Record, UnreadableError


class PositionalLog(TextFormat):
    def __init__(self, vendor: Vendor) -> None:
        self.name = vendor.name
        self._pattern = re.compile(vendor.line)
        self._fields = Fields(list(self._pattern.groupindex), Columns(), [])
        self._shows_aborts = "outcome" in self._pattern.groupindex

    def recognises(self, line: str) -> bool:
        return bool(self._pattern.match(line))

    def parse(self, line: str) -> Record | None:
        if not (match := self._pattern.match(line)):
            raise UnreadableError(f"not a {self.name} line")
        if match["status"] == "-":  # The client left before any answer.
            return None
        record = self._fields.record(match.groups(""))
        if record and self._shows_aborts and "ABORTED" in match["outcome"]:
            return record._replace(size=None)
        return record
