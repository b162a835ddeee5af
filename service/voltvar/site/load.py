"""Reading a site file."""

from pathlib import Path
from typing import TypeVar

from voltvar.site.base import Section
from voltvar.site.checks import find_mistakes
from voltvar.site.schema import Site
from voltvar.tables.yaml_file import load_yaml

_Section = TypeVar("_Section", bound=Section)


def load_site(path: Path) -> Site:
    """Read a site file, or raise InputError with every mistake. Paths in the result are absolute."""
    return _anchor(load_yaml(path, Site, check=find_mistakes), path.absolute().parent)


def _anchor(section: _Section, folder: Path) -> _Section:
    anchored: dict[str, Path | Section] = {}
    for key, value in section:
        if isinstance(value, Path):
            anchored[key] = folder / value
        elif isinstance(value, Section):
            anchored[key] = _anchor(value, folder)
    return section.model_copy(update=anchored)
