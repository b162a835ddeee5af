"""What all the devices of a site share."""

import math
from dataclasses import dataclass, field

from voltvar.control.signals import Block, Command, DeviceAction, Event, Outbox
from voltvar.site.schema import Mode, Site


@dataclass
class Context:
    site: Site
    mode: Mode
    next_command_id: int = 1
    reduction_stage: int = 0
    hold: Block | None = None
    """Set from outside when nothing at all may be commanded."""
    outbox: Outbox = field(default_factory=Outbox)
    wall_s: float | None = None
    """The calendar's time at the last sweep, for what goes by the time of day."""
    stirred_s: float = -math.inf
    """When a bank, a switch or an inverter last moved the feeder's voltage."""
    baseline: bool = False
    """True in a trial's off block, when every device runs on the site file's own settings."""
    bank_switched_s: dict[int, float] = field(default_factory=dict)
    """When a module was last closed (1), and opened (-1)."""

    @property
    def reduction_pct(self) -> float:
        return self.site.voltage_reduction_pct[self.reduction_stage - 1] if self.reduction_stage else 0.0

    def command(self, device: str, action: DeviceAction, reason: str, user: str | None) -> Command:
        command = Command(self.next_command_id, device, action, reason, user)
        self.next_command_id += 1
        self.outbox.commands.append(command)
        return command

    def tell(self, kind: str, device: str | None, text: str, user: str | None = None) -> None:
        self.outbox.events.append(Event(kind, device, text, user))
