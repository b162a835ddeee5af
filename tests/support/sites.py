"""Site files for tests, made from the smallest one."""

import copy

from ruamel.yaml import YAML

from support.needs import REPOSITORY
from voltvar.site.schema import Site

NORTH = REPOSITORY / "config" / "sites" / "north.yaml"
_yaml = YAML(typ="safe", pure=True)


def read(path):
    return _yaml.load(path)


def write(path, data):
    _yaml.dump(data, path)
    return path


def north(**tap_changer):
    """The smallest site as plain data, with some keys of its tap changer replaced."""
    data = read(NORTH)
    data["tap_changers"][0].update(tap_changer)
    return data


def add_tap_changer(data, name, **changes):
    """Add a copy of the first tap changer, on a topic and a Modbus unit of its own."""
    other = copy.deepcopy(data["tap_changers"][0]) | {"id": name, "measurements": {"topic": f"north/{name}"}}
    other["modbus"]["unit"] = len(data["tap_changers"]) + 1
    data["tap_changers"].append(other | changes)
    return data


def stepped_points(unit, up="raise", down="lower"):
    return {
        "port": 5020,
        "unit": unit,
        "position": {"table": "input", "address": 0},
        up: {"table": "coil", "address": 0},
        down: {"table": "coil", "address": 1},
        "busy": {"table": "discrete", "address": 0},
        "local": {"table": "discrete", "address": 1},
    }


def on_ports(data, *, mqtt, modbus, http):
    data["mqtt"] = {**data.get("mqtt", {}), "port": mqtt}
    data["http"] = {**data.get("http", {}), "port": http}
    for key in ("tap_changers", "capacitors", "generators", "switches"):
        for device in data.get(key, ()):
            if "modbus" in device:
                device["modbus"]["port"] = modbus
    return data


def validated(data):
    return Site.model_validate(data)
