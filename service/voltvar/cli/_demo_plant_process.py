"""The demo's plant and broker. It prints its comparison with the stock controls, one JSON object a line."""

import asyncio
import contextlib
import json
import logging
import sys
from pathlib import Path
from typing import Any

from voltvar.daemon.logs import start_logging
from voltvar.site.load import load_site
from voltvar_sim._stock_twin import StockTwin
from voltvar_sim.service import Options, Service


def _report(comparison: dict[str, Any]) -> None:
    with contextlib.suppress(BrokenPipeError):
        print(json.dumps(comparison), flush=True)


def main() -> None:
    start_logging()
    logging.getLogger("voltvar").setLevel(logging.ERROR)
    site = load_site(Path(sys.argv[1]))
    # A fast day would run on while the daemon starts, and those hours would count against it.
    fast = site.plant is not None and site.plant.speed != 1
    service = Service(site, Options(broker=True, wait_for_daemon=fast, until_eof=True))
    service.disturbances = StockTwin(service.plant, _report)
    asyncio.run(service.run())


if __name__ == "__main__":
    main()
