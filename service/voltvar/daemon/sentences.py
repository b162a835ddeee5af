"""The journal's entries as sentences, for people. The journal itself keeps the codes, for programs."""

import re

_ALARM = re.compile(r"(\w+) (.+?): (.*)", re.DOTALL)
_COMMAND = re.compile(r"(.+?) \(([a-z ]+)\): (.*)", re.DOTALL)
_REFUSAL = re.compile(r"(\w+) refused: (.*)", re.DOTALL)
_OUTCOMES = {
    "intended": "It is being sent",
    "not sent": "It was not sent",
    "refused": "The device refused",
    "accepted": "The device accepted",
    "in doubt": "No answer came, so it may or may not have been done",
    "confirmed": "The device confirmed it",
    "not executed": "Nothing moved",
    "failed": "It failed",
}
_ORDERS = {
    "mode": "change the mode",
    "setpoint": "change a setpoint",
    "reduce": "change the voltage reduction",
    "untag": "remove a tag",
}


def as_sentence(kind: str, text: str) -> str:
    """An entry's `text`, of this release or an earlier one, with no code in it."""
    if kind == "alarm" and (found := _ALARM.fullmatch(text)):
        code, what, detail = found.groups()
        done = {"cleared": "cleared", "back from the shelf": "came back from the shelf"}.get(
            what, f"was {what}"
        )
        text = f"the “{code.replace('_', ' ')}” alarm {done}: {detail}"
    elif kind == "command" and (found := _COMMAND.fullmatch(text)) and found[2] in _OUTCOMES:
        text = f"it was told to {found[1]}. {_OUTCOMES[found[2]]}. The reason: {found[3]}"
    elif kind == "refusal" and (found := _REFUSAL.fullmatch(text)):
        text = f"an order to {_ORDERS.get(found[1], found[1].replace('_', ' '))} was refused: {found[2]}"
    elif kind == "order":
        text = f"an operator gave the order to {text}"
    elif text.startswith(("would ", "locked out")):
        text = f"it {text}" if text.startswith("would") else f"it is {text}"
    # An id keeps its letter case.
    first = text.partition(" ")[0].rstrip(":")
    capital = first.isalpha() and first.islower() and first != "voltvar"
    return (text[0].upper() + text[1:] if capital else text) + ("" if text.endswith(".") else ".")
