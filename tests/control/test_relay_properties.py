"""The whole controller, against a transformer that is only arithmetic."""

from dataclasses import dataclass
from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from support import sites
from voltvar.control.controller import Controller
from voltvar.control.signals import Fault, Outcome, Reading, Status


@st.composite
def tap_changers(draw):
    step_pct = draw(st.sampled_from([0.625, 1.0, 1.25, 2.5]))
    lowest = draw(st.integers(-16, 1))
    inner_pct = step_pct * draw(st.floats(1.01, 3))
    return {
        "taps": {
            "min": lowest,
            "max": lowest + draw(st.integers(2, 24)),
            "step_pct": step_pct,
            "inverted": draw(st.booleans()),
        },
        "inner_width_pct": inner_pct,
        "outer_width_pct": inner_pct * draw(st.floats(1, 3)),
        "delay_s": draw(st.integers(0, 20)),
        "next_delay_s": draw(st.integers(0, 6)),
        "sample_s": draw(st.sampled_from([0, 2, 5])),
        "inverse_time": draw(st.booleans()),
    }


TROUBLES = ("dead", "overcurrent", "bad", "silent", "local", "unreachable")
spells = st.lists(
    st.tuples(
        st.integers(1, 40), st.floats(90, 110), st.floats(-1, 1), st.sampled_from((None,) * 6 + TROUBLES)
    ),
    min_size=1,
    max_size=8,
)


@dataclass
class Step:
    from_position: int
    to_position: int
    error_pct: float
    trouble: str | None
    in_flight: bool


def run(changes, spells, motor_s):
    """Each spell is (seconds, supply in percent, load in per unit, trouble)."""
    site = sites.validated(sites.north(**changes))
    controller, spec = Controller(site), site.tap_changers[0]
    device, position, landing = controller.tap_changers["t1"], spec.taps.neutral_position, None
    made, now_s, heard_s = [], 0, 0
    for seconds, supply_pct, load_pu, trouble in spells:
        for _ in range(seconds):
            now_s += 1
            if landing and now_s >= landing[0]:
                position, landing = landing[1], None
            status = Status(now_s, position, local=trouble == "local")
            device.observe_status(Fault("no reply") if trouble == "unreachable" else status, now_s)
            if trouble == "bad":
                device.observe_reading(Fault("not a number"))
            elif trouble != "silent":
                v_pct = 2.0 if trouble == "dead" else supply_pct + spec.taps.boost_pct(position)
                load = 2.0 if trouble == "overcurrent" else load_pu
                device.observe_reading(Reading(now_s, v_pct, abs(load) * 1000, load * 20_000, now_s))
                heard_s, error_pct = now_s, v_pct - min(max(100 + 4 * load, 95), 105)
            controller.step(now_s)
            for command in controller.drain().commands:
                move, fresh = command.action, trouble == "silent" and now_s - heard_s <= spec.stale_after_s
                made.append(
                    Step(position, move.to_position, error_pct, None if fresh else trouble, bool(landing))
                )
                landing = (now_s + motor_s, move.to_position)
                device.report(command, Outcome.ACCEPTED, "", now_s)
    return spec, made


@given(tap_changers(), spells, st.integers(1, 8))
def test_every_step_is_single_unblocked_within_the_taps_and_towards_the_law(changes, spells, motor_s):
    spec, made = run(changes, spells, motor_s)
    for step in made:
        assert step.trouble is None and not step.in_flight
        assert spec.taps.min <= step.to_position <= spec.taps.max
        assert abs(step.error_pct) > spec.inner_width_pct / 2
        assert (step.to_position - step.from_position) * spec.taps.sign == (1 if step.error_pct < 0 else -1)


@given(tap_changers(), st.floats(92, 108), st.floats(-1, 1), st.integers(1, 8))
def test_on_a_steady_input_it_never_turns_back_and_ends_in_the_band_or_at_an_end_tap(
    changes, supply_pct, load_pu, motor_s
):
    spec, made = run(changes, [(400, supply_pct, load_pu, None)], motor_s)
    assert all(a.to_position - a.from_position == b.to_position - b.from_position for a, b in pairwise(made))
    position = made[-1].to_position if made else spec.taps.neutral_position
    error_pct = supply_pct + spec.taps.boost_pct(position) - (100 + 4 * load_pu)
    assert abs(error_pct) <= spec.inner_width_pct / 2 + 1e-6 or position in spec.positions
