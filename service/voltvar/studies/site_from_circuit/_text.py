"""Writing a site file that people can read and edit."""

import io
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap, CommentedSeq

_COMMENTS = {
    "mode": "auto, advisory (decides and logs, never writes) or manual",
    "plant": "the simulator; remove this before pointing the file at real devices",
    "bellwethers": "customers' smart meters, chosen from the model; remove any that you cannot read",
    "supervisor": "the optimiser; without it the relays run on the settings below",
}


def site_text(site: dict[str, Any]) -> str:
    document = _styled(site)
    for key, comment in _COMMENTS.items():
        if key in document:
            document.yaml_set_comment_before_after_key(key, before=comment)
    yaml, text = YAML(), io.StringIO()
    yaml.width = 120
    yaml.indent(mapping=2, sequence=4, offset=2)
    yaml.dump(document, text)
    return text.getvalue()


def _styled(value: Any) -> Any:
    """Whatever holds only plain values goes on one line."""
    styled: CommentedMap | CommentedSeq
    if isinstance(value, dict):
        styled, parts = (
            CommentedMap({key: _styled(part) for key, part in value.items()}),
            list(value.values()),
        )
    elif isinstance(value, list):
        styled, parts = CommentedSeq(map(_styled, value)), value
    else:
        plain = value.item() if hasattr(value, "item") else value
        return int(plain) if isinstance(plain, float) and plain.is_integer() else plain
    if not any(isinstance(part, dict | list) for part in parts):
        styled.fa.set_flow_style()
    return styled
