"""What the plans aim for and what binds them, in closed loop and at the default weights."""

from dataclasses import replace

import numpy as np
import pytest

from support.feeder import LOAD, Loop, site_of, write_feeder
from voltvar.control.signals import Move
from voltvar.daemon.lockstep import Lockstep
from voltvar.site.schema import Site
from voltvar.supervisor._accounts import OperationsAccount
from voltvar.supervisor._tariff import Tariff
from voltvar.supervisor.messages import Request, Standing
from voltvar.supervisor.supervisor import Supervisor
from voltvar_sim.day import Day

HOUR_S = 3600
DARK, STEADY = np.zeros(1440), np.full(1440, 0.6)
RESPONSIVE = "BatchEdit Load..* model=4 cvrwatts=0.8 cvrvars=3 vminpu=0.7 vmaxpu=1.3"


def feeder(tmp_path, extra="", *, load=STEADY, name="small"):
    return write_feeder(tmp_path / f"{name}.dss", load=load, sun=DARK, extra=f"Disable PVSystem.sun\n{extra}")


def edited(site, key, **changes):
    """With these keys of the first device of a kind changed. A dict is merged into the one that it has."""
    data = site.model_dump(by_alias=True, exclude_unset=True)
    entry = data[key][0]
    entry |= {k: entry.get(k, {}) | v if isinstance(v, dict) else v for k, v in changes.items()}
    return Site.model_validate(data)


def settled(site, seconds=1800):
    loop = Loop(site)
    loop.run(seconds)
    return loop


def customers_pct(loop):
    return 100 * loop.plant.scorer.load_voltages_pu()


def metered(loop, name):
    return loop.station.controller.points[name].reading


def test_least_energy_lowers_the_voltage_to_a_margin_above_the_limit_and_draws_less(tmp_path):
    circuit = feeder(tmp_path, RESPONSIVE)
    losses, energy = (settled(site_of(circuit, objective=kind)) for kind in ("losses", "energy"))
    assert 95 < customers_pct(energy).min() < 98
    assert metered(energy, "head").p_kw < 0.995 * metered(losses, "head").p_kw


def test_a_cvr_factor_stands_in_for_a_model_with_constant_power_and_its_absence_is_told(tmp_path):
    truth, model = feeder(tmp_path, RESPONSIVE), feeder(tmp_path, name="model")
    told, untold = (site_of(truth, model=model, objective="energy", cvr_factor=f) for f in (0.7, None))
    assert customers_pct(settled(told)).min() < 98 and not Supervisor(told).warnings
    assert settled(untold, 60).station.journal.reader.log(text="give `cvr_factor`")


def test_least_losses_says_when_it_draws_more_energy_than_the_relays_would(tmp_path):
    extra = "BatchEdit Load..* model=4 cvrwatts=0.8 cvrvars=0 vminpu=0.7 vmaxpu=1.3"
    site = site_of(
        feeder(tmp_path, extra, load=1.5 * STEADY), plant={"step_s": 300}, period_s=300, retuning="off"
    )
    site = edited(site, "tap_changers", law={"no_load_pct": 100, "rated_load_pct": 100})
    (entry,) = settled(site, 7.5 * HOUR_S).station.journal.reader.log(text="kWh more energy")
    assert "objective: energy" in entry.text


def test_a_dear_operation_is_not_spent_on_a_small_saving(tmp_path):
    site = site_of(feeder(tmp_path, RESPONSIVE), objective="energy", prices={"operation": 50})
    assert not [command for _, command in Loop(site).run(HOUR_S) if isinstance(command.action, Move)]


@pytest.mark.parametrize(
    ("objective", "key", "limit_pct"), [("losses", "max_pct", 101), ("energy", "min_pct", 102)]
)
def test_the_plan_itself_keeps_to_a_laws_written_limit(tmp_path, objective, key, limit_pct):
    free = site_of(feeder(tmp_path), objective=objective, cvr_factor=0.7 if objective == "energy" else None)
    side, bound = 1 if key == "max_pct" else -1, settled(edited(free, "tap_changers", law={key: limit_pct}))
    assert side * (metered(settled(free), "reg").v_pct - limit_pct) > 0.7
    assert -1.5 < side * (metered(bound, "reg").v_pct - limit_pct) <= 0
    guide = bound.station.controller.plan.taps["reg"]
    assert guide.to_position == guide.from_position


def test_the_plan_does_not_fight_a_banks_own_thresholds(tmp_path):
    control = {"close_below_pct": 96, "open_above_pct": 101}
    loop = settled(edited(site_of(feeder(tmp_path)), "capacitors", voltage_control=control))
    assert loop.plant.drives["bank"].position == 0 or metered(loop, "bank").v_pct <= 101
    assert not loop.run(1800)


def test_a_tap_changer_that_counts_the_other_way_gets_the_same_voltages(tmp_path):
    site = site_of(feeder(tmp_path, RESPONSIVE), objective="energy")
    usual, inverted = settled(site), settled(edited(site, "tap_changers", taps={"inverted": True}))
    assert inverted.plant.drives["reg"].position == -usual.plant.drives["reg"].position != 0
    assert customers_pct(inverted) == pytest.approx(customers_pct(usual), abs=0.01)


def test_a_rating_outweighs_the_saving(tmp_path):
    def current_a(extra, **settings):
        loop = settled(site_of(feeder(tmp_path, f"{RESPONSIVE}\n{extra}"), objective="energy", **settings))
        loop.plant.engine.dss.Circuit.SetActiveElement("line.cd")
        return loop.plant.engine.dss.CktElement.CurrentsMagAng()[0]

    # A bank with so few operations to spend is not closed for the losses alone.
    dear = {"prices": {"operation": 3}}
    rating_a = 0.98 * current_a("", **dear)
    rated = f"Edit Line.cd normamps={rating_a:.1f} emergamps={rating_a:.1f}"
    assert current_a(rated, **dear) < rating_a < current_a(rated, hold_ratings=False, **dear)


def test_banks_are_switched_to_hold_the_substations_power_factor(tmp_path):
    def power_factor(**settings):
        site = site_of(feeder(tmp_path), prices={"operation": 5}, **settings)
        head = metered(settled(site), "head")
        return abs(head.p_kw) / np.hypot(head.p_kw, head.q_kvar)

    assert power_factor() < 0.97 <= power_factor(min_power_factor=0.97)


def test_the_peak_mode_conserves_only_near_the_highest_demand(tmp_path):
    tariff = Tariff(site_of(feeder(tmp_path), objective="peak", prices={"peak_kw": 12}))
    minutes = range(0, 2 * 1440, 10)
    second_day = [tariff.objective(60.0 * m, 1000 * LOAD[m % 1440]) for m in minutes][144:]
    night, evening = second_day[6 * 4], second_day[6 * 19]
    assert (night.load_weight, evening.load_weight) == (0, 1)
    assert evening.operation_kwh < night.operation_kwh / 2


def test_no_operation_is_spent_on_a_customer_whom_none_can_help(tmp_path):
    far = "New Line.far bus1=b bus2=far linecode=wire length=60 units=km\n"
    far += "New Load.far bus1=far kv=12.47 kw=900 pf=0.9 vminpu=0.7 daily=load"
    loop = settled(site_of(feeder(tmp_path, f"{RESPONSIVE}\n{far}"), objective="energy"))
    assert customers_pct(loop).min() < 90
    moves = [command.action for _, command in loop.run(1800)]
    assert len(moves) <= 1 and all(move.to_position < move.from_position for move in moves)


def test_the_outlook_for_this_hour_is_the_plan_in_force(tmp_path):
    site = site_of(feeder(tmp_path), prices={"operation": 0.5})
    supervisor = Supervisor(site)
    loop = Lockstep(
        site, Day(site).plant, lambda asked: supervisor.advise(replace(asked, wants_picture=True))
    )
    for _ in range(10):
        loop.run(2)
        advice = loop.station.supervision.latest
        if advice.outlook:
            planned = {"reg": advice.plan.taps["reg"].to_position, **advice.plan.modules}
            assert advice.outlook[0].positions == planned
    assert len(advice.outlook) == 4


def test_taps_conserve_energy_and_inverters_do_not_absorb_vars_to_do_it(tmp_path):
    circuit = write_feeder(tmp_path / "pv.dss", load=STEADY, sun=np.full(1440, 0.2), extra=RESPONSIVE)
    loop = settled(site_of(circuit, objective="energy"))
    assert 95 < customers_pct(loop).min() < 97.5
    assert metered(loop, "sun").q_kvar > -150


def account_after(site, blocks):
    """Each block is how plans stood, the steps that the tap then made, and those of the relays alone."""
    account, position, theirs = OperationsAccount(site), 0, 0
    for number, (compared_as, steps, relays) in enumerate(blocks):
        position, theirs = position + steps, theirs + relays
        standings = {"reg": Standing(position, True, operations_today=40), "bank": Standing(0, True)}
        request = Request(600.0 * number, {}, standings, {}, compared_as=compared_as)
        account.record(request, theirs, None)
    return account, account.without_excused(request).standings["reg"].operations_today


def test_a_step_grows_dear_while_we_make_more_than_the_relays_would(tmp_path):
    site = site_of(feeder(tmp_path))
    assert account_after(site, [("auto", 1, 2)] * 20)[0].wear_factor == 1
    assert account_after(site, [("auto", 1, 0)] * 20)[0].wear_factor > 10
    free = site_of(feeder(tmp_path), fewer_operations_than_relays=False)
    assert account_after(free, [("auto", 1, 0)] * 20)[0].wear_factor == 1


def test_the_steps_into_and_out_of_a_trials_off_block_are_not_held_against_the_plans(tmp_path):
    trial = [("auto", 0, 0), (None, 10, 0), ("auto", -10, 0)] * 2
    account, operations_today = account_after(site_of(feeder(tmp_path)), trial)
    assert (account.wear_factor, operations_today) == (1, 0)


def test_a_plan_is_renewed_only_twice_and_only_while_nothing_changes(tmp_path):
    loop = settled(site_of(feeder(tmp_path), plant={"step_s": 60}))

    def estimates(minutes):
        return [loop.run(60) or loop.station.supervision.latest.estimate for _ in range(minutes)]

    calm = estimates(9)
    assert len(set(calm)) in (3, 4) and loop.station.controller.plan
    for supply_pu in (1.013, 1.016):
        loop.plant.engine.run(f"Edit Vsource.source pu={supply_pu}")
        calm += estimates(1)
        assert calm[-1].highest_pct > calm[-2].highest_pct + 0.2
