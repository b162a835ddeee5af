"""The example feeder and the studies' sample inputs, put into a folder of the user's."""

import filecmp
import shutil
import tempfile
from pathlib import Path

from voltvar.errors import InputError
from voltvar_sim._example_truth import DAYS, write_truth
from voltvar_sim._shipped import shipped

CONTENTS = {
    "feeder.dss": "The planning model of a made-up substation with two feeders",
    "truth.dss": f"The same as it really is, for {DAYS} days, with its data in shapes/",
    "north.yaml": "The smallest site file: one tap changer",
    "synthetic_history.csv": "Two days of that site's load, for `tune`",
    "synthetic_readings.csv": "A week of one customer's voltage, for `conformity`",
    "protect134": "A feeder for `protect`",
    "cases": "Published cases for `flow`, `plan`, `law`, `allocate` and `protect`",
}


def write_example(folder: Path, *, force: bool = False) -> None:
    """Other files there stay. Without `force`, one of ours that was edited stops it before it writes."""
    if folder.exists() and not folder.is_dir():
        raise InputError("is a file; name a folder", file=folder)
    with tempfile.TemporaryDirectory(prefix="voltvar-example-") as scratch:
        made = Path(scratch)
        shutil.copytree(shipped("examples"), made, dirs_exist_ok=True)
        shutil.copytree(shipped("cases"), made / "cases")
        shutil.copyfile(shipped("sites") / "north.yaml", made / "north.yaml")
        write_truth(made / "feeder.dss", made / "truth.dss")
        targets = {
            path: folder / path.relative_to(made) for path in sorted(made.rglob("*")) if path.is_file()
        }
        for path, target in targets.items():
            if not force and target.exists() and not filecmp.cmp(path, target, shallow=False):
                raise InputError("differs from the example's; --force replaces it", file=target)
        for path, target in targets.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target)
