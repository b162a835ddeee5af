"""One way in for both kinds of network."""

from pathlib import Path

from voltvar.errors import InputError
from voltvar.grid.network import Network
from voltvar.grid.shapes import DayChoice


def case_folder(path: Path) -> Path | None:
    """Return the folder if the path is a case (its folder or its case.yaml), and None if it is a circuit."""
    if not path.exists():
        raise InputError("no such file or folder", file=path)
    if path.is_dir():
        return path
    return path.parent if path.name.lower() in ("case.yaml", "case.yml") else None


def read_network(path: Path, choice: DayChoice | None = None) -> Network:
    """Read a case folder, or an OpenDSS circuit with its devices where its own snapshot leaves them."""
    # Imported here, since each kind brings libraries that the other does not need.
    if folder := case_folder(path):
        from voltvar.grid.case import read_case

        return read_case(folder).network
    from voltvar.grid.circuit import network_from_circuit
    from voltvar.grid.opendss import compile_circuit

    circuit = compile_circuit(path)
    network = network_from_circuit(circuit, choice)
    circuit.dss.Text.Command("Clear")  # the engine never frees a context by itself
    return network
