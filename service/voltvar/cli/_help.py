"""Help in a user's words. Typer names each option's Python type, and gives even a flag one."""

import re
from typing import Any

from typer.core import TyperCommand, TyperGroup

_WORDS = {"bool": "", "int": "N", "float": "NUMBER", "str": "TEXT", "path": "PATH"}


def _in_plain_words(shown: str) -> str:
    bare = re.sub(r"list\[(.*)\]", r"\1", shown.replace("<", "").replace(">", "")).replace(" range", "")
    return bare if "|" in bare else " ".join(_WORDS.get(word, word) for word in bare.split(","))


def _reword(parameters: list[Any], context: Any) -> None:
    for parameter in parameters:
        plain = _in_plain_words(parameter.display_type_rich(context) or "")
        parameter.display_type_rich = lambda ctx, plain=plain: plain


class PlainCommand(TyperCommand):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        _reword(self.get_params(ctx), ctx)
        super().format_help(ctx, formatter)


class PlainGroup(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        _reword(self.get_params(ctx), ctx)
        super().format_help(ctx, formatter)
