"""Smart meters that are slow, late, silent or wrong, and what outlives a restart."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from support.feeder import Loop
from support.suburb import BUSINESS, estimates_of, record_estimates, suburb_site, write_model, write_truth
from voltvar.daemon.journal import Journal
from voltvar.daemon.lockstep import Lockstep
from voltvar.daemon.station import Station
from voltvar.site.bellwethers import Bellwether
from voltvar.site.checks import find_mistakes
from voltvar.supervisor._bellwethers import History
from voltvar.supervisor._forecast import Forecaster
from voltvar.supervisor.supervisor import Supervisor
from voltvar_sim.day import Day

HOUR_S = 3600


@pytest.fixture
def site(tmp_path):
    model = write_model(tmp_path / "model.dss")
    return suburb_site(model, write_truth(tmp_path / "truth.dss", model), start_hour=18)


def business(site):
    return next(each for each in site.bellwethers if each.element == f"load.h{BUSINESS}")


def altering(loop, topic, change):
    """Pass one topic's messages through a function, which may drop them."""
    messages = loop.plant.messages
    loop.plant.messages = lambda: [
        (each, sent)
        for each, message in messages()
        if (sent := change(message) if each == topic else message)
    ]


def test_a_mean_is_taken_over_the_readings_own_interval_and_only_where_that_was_seen():
    history = History(span_s=3600, longest_gap_s=180)
    for now_s in (*range(0, 1801, 60), *range(2700, 3001, 60)):
        history.add(now_s, np.array([float(now_s > 900)]))
    assert [history.mean(*span)[0] for span in ((0, 900), (450, 1350), (900, 1800))] == pytest.approx(
        [0, 0.5, 1]
    )
    assert history.mean(1800, 2700) is None


def test_a_stamp_at_the_start_of_the_interval_teaches_the_same(site):
    def bias_pu(stamped):
        meters = tuple(each.model_copy(update={"stamped": stamped}) for each in site.bellwethers)
        loop = Loop(site.model_copy(update={"bellwethers": meters}))
        found = record_estimates(loop.supervisor, loop.plant)
        loop.run(HOUR_S)
        return found[-1][0].customers.bias_pu[BUSINESS]

    assert bias_pu("start") == pytest.approx(bias_pu("end")) and bias_pu("end") < -0.01


def test_a_bellwether_with_a_wrong_ratio_is_named_and_teaches_nothing(site):
    loop, meter = Loop(site), business(site)
    altering(loop, meter.measurements.topic, lambda message: message | {"v_kv": message["v_kv"] / 2})
    loop.run(HOUR_S)
    latest = loop.station.supervision.latest
    assert list(latest.odd_meters) == [meter.id] and "odd_meter" in loop.alarms()
    assert latest.plan and latest.estimate.lowest_pct > 94


def test_a_silent_bellwether_widens_its_margin_and_is_named_but_holds_nothing(site):
    loop, meter = Loop(site), business(site)
    found = record_estimates(loop.supervisor, loop.plant)
    loop.run(2 * HOUR_S)
    altering(loop, meter.measurements.topic, lambda _: None)
    loop.run(2.5 * HOUR_S)
    heard_pu = estimates_of(site, 4.5 * HOUR_S)[-1][0].customers.sigma_below_pu[BUSINESS]
    assert found[-1][0].customers.sigma_below_pu[BUSINESS] > 1.1 * heard_pu
    assert loop.station.journal.reader.log(text=f"no usable reading has come from {meter.id}")
    assert loop.station.supervision.outcomes["disagreed"] == 0 and loop.station.controller.plan


def restarted(site, plant, folder, spoil=lambda learnt: learnt):
    """A new daemon and a new supervisor on the same journal, after one step."""
    supervisor = Supervisor(site)
    found = record_estimates(supervisor, plant)
    loop = Lockstep(
        site, plant, lambda request: supervisor.advise(replace(request, learnt=spoil(request.learnt)))
    )
    loop._clock.follow(plant.wall_s)
    loop.station = Station(site, Journal(folder), loop._clock)
    loop.run(1)
    loop.station.flush()
    notes = [
        each.text
        for each in loop.station.journal.reader.log(kind="plan", text="learnt", since_s=plant.wall_s)
    ]
    loop.station.journal.close()
    return found[0][0].customers, notes


def test_drops_and_uncertainties_outlive_a_restart_unless_they_no_longer_apply(site, tmp_path):
    plant, supervisor, folder = Day(site).plant, Supervisor(site), tmp_path / "state"
    found, loop = record_estimates(supervisor, plant), Lockstep(site, plant, supervisor.advise, folder)
    loop.run(66)
    loop.station.journal.close()
    before = found[-1][0].customers

    after, (note,) = restarted(site, plant, folder)
    assert "go on from what had been learnt" in note
    assert after.bias_pu[BUSINESS] == pytest.approx(before.bias_pu[BUSINESS], abs=0.003)
    assert after.sigma_below_pu.mean() == pytest.approx(before.sigma_below_pu.mean(), rel=0.25)

    for change, told in (
        ({"format": 99}, "in format 99"),
        ({"model": 0}, "the circuit has changed"),
        ({"estimate": {"age_s": None}}, "cannot be read"),
    ):
        anew, (note,) = restarted(
            site, plant, folder, lambda text, c=change: json.dumps(json.loads(text) | c)
        )
        assert told in note
        assert anew.bias_pu[BUSINESS] > before.bias_pu[BUSINESS] + 0.005


def test_yesterdays_ramp_is_expected_again_after_a_restart():
    first, second = Forecaster(), Forecaster()
    for now_s in range(0, 90_000, 300):
        first.remember(now_s, 1000.0 + 400 * (now_s % 86400 > 4000), 1.0, np.zeros(0))
    second.restore(json.loads(json.dumps(first.save())), saved_s=-120)
    second.remember(0, 1000.0, 1.0, np.zeros(0))
    assert second.ahead(1800).load_ratio == pytest.approx(1.2)


def test_a_bellwether_needs_a_place_a_time_stamp_and_an_id_of_its_own(site):
    given = {"id": "b", "nominal_kv": 0.24, "element": "load.h1", "measurements": {"topic": "ami/b"}}
    for change, told in (
        ({"element": None}, "give its load"),
        ({"measurements": {"topic": "ami/b", "time_path": None}}, "time_path"),
        ({"stale_after_s": 600}, "longer than interval_s"),
    ):
        with pytest.raises(ValidationError, match=told):
            Bellwether.model_validate(given | change)
    twin = site.model_copy(update={"bellwethers": (Bellwether.model_validate(given | {"id": "reg"}),)})
    assert list(find_mistakes(twin)) == [(("bellwethers", 0, "id"), "the id reg is used twice")]
