"""Reading a circuit or a site file."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from voltvar.grid.network import Network
    from voltvar.site.schema import Site


def load_circuit(source: str | Path) -> "Network":
    """Read an OpenDSS circuit or a case folder. No file is changed.

    Args:
        source: The circuit's master file, or the case's folder.

    Returns:
        The network model, with its `loads`, `regulators`, `capacitors`, `switches`, `generators` and
        `warnings`. `flow` takes it in place of a path.

    Raises:
        InputError: It cannot be read. The message names the file, the place and the cause.
    """
    from voltvar.grid.read import read_network

    return read_network(Path(source))


def load_site(source: str | Path) -> "Site":
    """Read and check a site file.

    Args:
        source: The YAML file.

    Returns:
        Its settings, frozen, under the file's own keys. `model_dump()` gives them as a dict.

    Raises:
        InputError: It has mistakes. The message lists each with its line.
    """
    from voltvar.site import load

    return load.load_site(Path(source))
