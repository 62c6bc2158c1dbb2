"""The `switches` section: what people call each switch, and where the dashboard draws it."""

from typing import Annotated

from pydantic import Field

from qos_app.config import fields
from qos_app.control.common.settings import SwitchSettings
from qos_app.formats.native import Located

LONGEST_NAME = 200


class SwitchEntry(fields.Section, Located):
    switch: fields.Dpid
    name: Annotated[str, Field(min_length=1, max_length=LONGEST_NAME)] | None = None

    def settings(self) -> SwitchSettings:
        return SwitchSettings(self.name, self.coordinates, self.in_degrees)

    def over(self, other: "SwitchEntry") -> "SwitchEntry":
        """This entry, with the other's name and place where it has none."""
        placed = self if self.coordinates else other
        return placed.model_copy(update={"name": self.name or other.name})
