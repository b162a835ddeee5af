"""Every alarm that the daemon raises: how urgent it is, how long it must last first, and what to do."""

from dataclasses import dataclass
from typing import Literal

Priority = Literal["high", "medium", "low"]


@dataclass(frozen=True)
class AlarmKind:
    priority: Priority
    advice: str
    on_delay_s: float = 0.0
    is_state: bool = False
    """True for what an operator chose. It is listed while it lasts, and needs no acknowledgement."""


_RESET = "Inspect the device, then reset it."

ALARM_KINDS = {
    "move_timeout": AlarmKind("high", f"Look for a jammed drive or a tripped motor. {_RESET}"),
    "wrong_move": AlarmKind("high", f"Check the raise and lower wiring. {_RESET}"),
    "uncommanded_move": AlarmKind("high", f"Find what else moves it. {_RESET}"),
    "reversed_effect": AlarmKind("high", f"Check taps.inverted and the meter's side. {_RESET}"),
    "no_effect": AlarmKind("high", f"Check that its voltage is mapped to the bus that it moves. {_RESET}"),
    "setting_not_taken": AlarmKind("high", f"Check the point, its scale and the device's limits. {_RESET}"),
    "setting_changed": AlarmKind(
        "high", "Find who set it. A reset takes the new setting as the device's own."
    ),
    "centre_mismatch": AlarmKind(
        "high", "Check the band centre's unit and scale, and own_regulator.compensation_pct.", 60.0
    ),
    "not_handed_back": AlarmKind("high", "Free the device, or restore the setting by hand.", 60.0),
    "standstill": AlarmKind("high", "Remove the cause that is named, or regulate by hand."),
    "customers_out_of_limits": AlarmKind("high", "See which devices are held, and why.", 180.0),
    "reduced_below_limit": AlarmKind("high", "Choose a lower stage, or end the reduction.", 10.0),
    "switching_stopped": AlarmKind("high", "A loop may be closed. Check the switches, then reset."),
    "state_lost": AlarmKind("high", "Put back any tag that it had, then reset it."),
    "overvoltage": AlarmKind("high", "The tap is lowered without delay. Look for lost load."),
    "undervoltage": AlarmKind("high", "Check the supply and the voltage transformer's fuses."),
    "overcurrent": AlarmKind("high", "Look for a fault or an overload."),
    "journal_failed": AlarmKind("high", "Free some disk space. Control resumes by itself."),
    "journal_damaged": AlarmKind("high", "Check the disk. The damaged file is kept beside the new one."),
    "broker_lost": AlarmKind("high", "Check the MQTT broker and the network.", 3.0),
    "link_lost": AlarmKind("medium", "Check the device's power and its Modbus link.", 3.0),
    "stale_reading": AlarmKind("medium", "Check the meter and its topic.", 5.0),
    "bad_reading": AlarmKind("medium", "Check the meter, its clock and its mapping.", 3.0),
    "frozen_reading": AlarmKind("medium", "Check the meter: it repeats one value."),
    "contradicted_reading": AlarmKind("high", "Check its voltage transformer, ratio and mapping.", 10.0),
    "effect_in_doubt": AlarmKind(
        "medium", "Unless clouds or a ramp explain it, check the voltage's mapping."
    ),
    "recurring_trouble": AlarmKind("medium", "Check the link or the meter that is named."),
    "device_fault": AlarmKind("medium", "Inspect the device. It is commanded again when the fault clears."),
    "setpoint_ignored": AlarmKind(
        "medium", "Check that remote control is enabled in it, and who else writes."
    ),
    "heartbeat_refused": AlarmKind(
        "medium", "Check that point. The device may fall back to its own control."
    ),
    "order_not_sent": AlarmKind("medium", "Check the device's link, then give the order again."),
    "reduction_not_made": AlarmKind("medium", "Free the tap changers that are named.", 10.0),
    "stays_busy": AlarmKind("medium", "Check the drive's motor and its busy contact."),
    "command_refused": AlarmKind("medium", "Check the point map and the device's own interlocks."),
    "hunting": AlarmKind("medium", "Widen the inner band or lengthen the delay."),
    "operation_limit": AlarmKind("medium", "Find why it moves so often."),
    "raise_blocked": AlarmKind("medium", "The voltage is high. Look at the supply and the generators."),
    "lower_blocked": AlarmKind("medium", "The voltage is low. Look at the supply and the load."),
    "parallel_held": AlarmKind("medium", "Mend the other transformer, or put the group in manual.", 3.0),
    "parallel_spread": AlarmKind("medium", "Bring the transformers' taps together.", 30.0),
    "generator_tripped": AlarmKind("medium", "Ask its owner why it is disconnected."),
    "voltage_out_of_limits": AlarmKind("medium", "See which devices upstream are held, and why.", 120.0),
    "supervisor_down": AlarmKind("medium", "The relays run on their own settings. See the log."),
    "supervisor_disagrees": AlarmKind("medium", "Check the model, the switch states and the meters."),
    "odd_meter": AlarmKind("medium", "Check that meter's ratio and place, and the voltage there."),
    "bellwether_silent": AlarmKind("low", "Check the smart meters' feed. The margins are wider meanwhile."),
    "reload_refused": AlarmKind("medium", "The old site file is still in force. Mend the new one."),
    "end_tap": AlarmKind("low", "It has no range left in one direction.", 60.0),
    "local": AlarmKind("low", "Turn its switch to remote when the work is over."),
    "own_control": AlarmKind("low", "Take it over when voltvar is to regulate it.", 30.0),
    "own_control_off": AlarmKind("medium", "Switch the device's own regulator to auto.", 3.0),
    "tagged": AlarmKind("low", "Remove the tag when the work is over.", is_state=True),
    "reverse_flow": AlarmKind("low", "It regulates again when the flow is forward."),
    "voltage_reduction": AlarmKind("low", "End the reduction when it is no longer needed.", is_state=True),
}
