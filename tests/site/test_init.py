import pytest

from support.feeder import write_feeder
from support.needs import REPOSITORY
from voltvar.site.load import load_site
from voltvar_sim.day import Day


@pytest.fixture
def initialise(cli, tmp_path):
    def run(circuit):
        written = cli("init", circuit, "-o", tmp_path / "site.yaml", "--json")
        assert written.status == 0, written.err
        return load_site(tmp_path / "site.yaml")

    return run


def test_the_regulators_settings_are_taken_over(initialise, tmp_path):
    (regulator,) = initialise(write_feeder(tmp_path / "small.dss")).tap_changers
    assert regulator.law.no_load_pct == pytest.approx(100 * 121 / 120, abs=0.02)
    assert 4 / 1.2 < regulator.law.rated_load_pct - regulator.law.no_load_pct <= abs(4 + 5j) / 1.2 + 0.01
    assert regulator.inner_width_pct == pytest.approx(100 * 2 / 120, abs=0.01)
    assert (regulator.delay_s, regulator.rated_a, regulator.positions) == (45, 300, (-16, 16))
    assert regulator.transformer.x_pct == pytest.approx(0.01, abs=0.001)


def test_a_band_that_would_hunt_is_widened_with_a_warning(cli, tmp_path):
    circuit = write_feeder(tmp_path / "small.dss", extra="Edit RegControl.reg band=0.5")
    written = cli("init", circuit, "-o", tmp_path / "site.yaml")
    assert "hunt" in written.err
    assert load_site(tmp_path / "site.yaml").tap_changers[0].inner_width_pct > 0.625


def test_a_tap_on_the_source_winding_is_inverted(initialise, tmp_path):
    site = initialise(write_feeder(tmp_path / "small.dss", extra="Edit RegControl.reg tapwinding=1"))
    assert (site.tap_changers[0].taps.inverted, site.tap_changers[0].winding) == (True, 1)


def test_an_existing_file_is_kept_unless_forced(cli, tmp_path):
    circuit, site = write_feeder(tmp_path / "small.dss"), tmp_path / "site.yaml"
    site.write_text("mine")
    assert (cli("init", circuit, "-o", site).status, site.read_text()) == (2, "mine")
    assert cli("init", circuit, "-o", circuit, "--force").status == 2
    assert cli("init", circuit, "-o", site, "--force").status == 0


def test_regulators_in_series_know_which_of_their_phase_are_upstream(initialise, shared):
    site = initialise(shared / "days" / "ieee34.dss")
    assert {each.id: each.upstream for each in site.tap_changers if each.upstream} == {
        f"reg2{phase}": (f"reg1{phase}",) for phase in "abc"
    }
    assert not site.supervisor.secure_against_generation_loss


@pytest.mark.parametrize(
    "circuit",
    [
        "ieee/13Bus/IEEE13Nodeckt.dss",
        "ieee/8500-Node/Master.dss",
        "ieee/LVTestCase/Master.dss",
        "bdgd/ULAS628/Master_ULAS628_DU.dss",
    ],
)
def test_every_meter_of_a_written_site_reads_near_its_nominal_voltage(initialise, shared, circuit):
    plant = Day(initialise(shared / "circuits" / circuit)).plant
    plant.advance()
    assert plant.meters.by_id
    assert all(85 < meter.true_pct < 112 for meter in plant.meters.by_id.values())


def test_the_plant_may_be_another_circuit_than_the_model(cli, tmp_path):
    model, truth = REPOSITORY / "config" / "examples" / "feeder.dss", tmp_path / "truth.dss"
    assert "no such file" in cli("init", model, "-o", tmp_path / "site.yaml", "--plant", truth).err
    truth.write_text(f'Redirect "{model}"\n')
    assert cli("init", model, "-o", tmp_path / "site.yaml", "--plant", truth).status == 0
    site = load_site(tmp_path / "site.yaml")
    assert (site.supervisor.circuit.resolve(), site.plant.circuit) == (model, truth)
