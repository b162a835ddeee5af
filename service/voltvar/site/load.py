"""Reading a site file."""

from collections.abc import Callable
from pathlib import Path
from typing import Literal, TypeVar

from pydantic import ValidationError

from voltvar.errors import InputError
from voltvar.site.base import Section
from voltvar.site.checks import Mistakes, find_mistakes
from voltvar.site.schema import PlantSettings, Site
from voltvar.tables.yaml_file import load_yaml

_Section = TypeVar("_Section", bound=Section)


def load_site(path: Path, check: Callable[[Site], Mistakes] = find_mistakes) -> Site:
    """Read a site file, or raise InputError with every mistake. Paths in the result are absolute."""
    return _anchor(load_yaml(path, Site, check=check), path.absolute().parent)


def with_plant_settings(
    site: Site, *, speed: float | None = None, step_s: float | None = None, start_hour: float | None = None
) -> Site:
    """The site with those of its simulator's settings replaced that are given."""
    return with_settings(site, "plant", speed=speed, step_s=step_s, start_hour=start_hour)


def with_settings(site: Site, section: Literal["plant", "supervisor"], **settings: object) -> Site:
    """The site with some settings of one section replaced. A setting of None stays as it is."""
    present = getattr(site, section) or PlantSettings()
    kept = {key: getattr(present, key) for key in present.model_fields_set}
    given = {key: value for key, value in settings.items() if value is not None}
    try:
        return site.model_copy(update={section: type(present)(**kept | given)})
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise InputError(first["msg"].replace("Input should", "must"), place=place) from None


def _anchor(section: _Section, folder: Path) -> _Section:
    anchored: dict[str, Path | Section] = {}
    for key, value in section:
        if isinstance(value, Path):
            anchored[key] = folder / value
        elif isinstance(value, Section) and (inner := _anchor(value, folder)) != value:
            # Only what has changed, since an update marks its key as one that the file gave.
            anchored[key] = inner
    return section.model_copy(update=anchored)
