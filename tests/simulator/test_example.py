import numpy as np
import pytest

from voltvar.errors import InputError
from voltvar.grid.opendss import compile_circuit
from voltvar.grid.read import read_network
from voltvar.studies.site_from_circuit import generate_site
from voltvar_sim.example import CONTENTS, write_example


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example") / "a folder"
    write_example(folder)
    return folder


def test_the_example_holds_what_it_lists_and_its_model_makes_a_site(example):
    assert {path.name for path in example.iterdir()} == {*CONTENTS, "shapes"}
    site = generate_site(example / "feeder.dss", "example", "feeder.dss").validated()
    assert (len(site.tap_changers), len(site.capacitors), len(site.generators)) == (4, 2, 0)


def test_the_truth_differs_from_the_model_as_a_real_feeder_does(example):
    model, truth = (read_network(example / name) for name in ("feeder.dss", "truth.dss"))
    assert truth.depends_on_voltage and not model.depends_on_voltage
    assert truth.generators and not model.generators
    lengths = [
        [branch.length for branch in each.branches if branch.kind == "line"] for each in (model, truth)
    ]
    assert 1.02 < np.mean(np.divide(lengths[1], lengths[0])) < 1.08


def test_the_stock_controls_are_a_fair_baseline_on_every_day_of_the_truth(example):
    dss = compile_circuit(example / "truth.dss").dss
    dss.Text.Command("Set mode=yearly stepsize=1h number=1 controlmode=static maxcontroliter=100")
    extremes_pu = []
    for _ in range(91 * 24):
        dss.Solution.Solve()
        voltages_pu = dss.Circuit.AllBusMagPu()
        extremes_pu += [min(voltages_pu), max(voltages_pu)]
    assert 0.95 < min(extremes_pu) < 0.985 and max(extremes_pu) < 1.055


def test_writing_it_again_changes_nothing_and_never_loses_an_edit(example):
    (example / "site.yaml").write_text("mine")
    write_example(example)
    original = (example / "north.yaml").read_text()
    (example / "north.yaml").write_text("edited")
    with pytest.raises(InputError, match=r"north\.yaml.*--force"):
        write_example(example)
    assert (example / "north.yaml").read_text() == "edited"
    write_example(example, force=True)
    assert [(example / name).read_text() for name in ("north.yaml", "site.yaml")] == [original, "mine"]
    (example / "site.yaml").unlink()
    with pytest.raises(InputError, match="name a folder"):
        write_example(example / "north.yaml")
