"""Recognising another tool's network file, so that the refusal can name it."""

import re
from pathlib import Path

from voltvar.errors import InputError

_WE_TAKE = "give an OpenDSS master file (.dss), or for `flow`, `plan` and `law` a case folder"
_BY_CONTENT = {
    rb"(?m)^\s*(function\s+mpc\b|mpc\.(bus|baseMVA)\s*=)": "a MATPOWER case, which only `allocate` reads",
    rb"<rdf:RDF|iec\.ch/TC57": "a CIM model",
    rb"""(?s)\A\s*\{.*pandapower|\A\x80.*pandapower""": "a pandapower network",
    rb"(?m)^\s*(object\s+[\w:.]+\s*\{|module\s+powerflow\b)": "a GridLAB-D model",
    rb"(?m)^\[GENERAL\]\s*$|CYME_VERSION": "a CYME export",
    rb"(?m)^\$\$General;": "a PowerFactory export",
    rb"Standard (Jet|ACE) DB": "an Access database, as Synergi and CYME use",
}
_BY_SUFFIX = {
    ".m": "a MATLAB file; only `allocate` reads a MATPOWER case",
    ".mat": "a MATLAB file",
    ".glm": "a GridLAB-D model",
    ".raw": "a PSS/E case",
    ".sav": "a PSS/E or PSLF case",
    ".epc": "a PSLF case",
    ".pfd": "a PowerFactory project",
    ".sxst": "a CYME study",
    ".xml": "an XML file, such as a CIM model",
    ".json": "a JSON file, such as pandapower writes",
    ".xlsx": "a workbook",
    ".zip": "an archive",
    ".yaml": "a YAML file, such as a site file",
    ".yml": "a YAML file, such as a site file",
}
_OPENDSS = re.compile(rb"(?im)^\s*(new\s+\S+\.|redirect\s|compile\s)")


def refuse_foreign(path: Path) -> None:
    with path.open("rb") as file:
        start = file.read(65536)
    if _OPENDSS.search(start):
        return
    found = (name for pattern, name in _BY_CONTENT.items() if re.search(pattern, start))
    if name := next(found, _BY_SUFFIX.get(path.suffix.lower())):
        raise InputError(f"is {name}; {_WE_TAKE}", file=path)
