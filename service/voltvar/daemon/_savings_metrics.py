"""The metrics of the saving and of the trial. An estimate and a measurement never share a name."""

import math
from collections.abc import Iterator

from prometheus_client.core import GaugeMetricFamily, Metric

from voltvar.daemon._live_savings import LiveSavings, TrialFinding

JOULES_PER_KWH = 3.6e6
_TRIAL_STATES = ("on", "off", "interrupted")


def savings_metrics(savings: LiveSavings, trial_state: str | None) -> Iterator[Metric]:
    yield from _estimated(savings)
    state = _family("trial_state", "1 for the state of the on and off trial; all are 0 without one.", "state")
    for name in _TRIAL_STATES:
        state.add_metric([name], trial_state == name)
    yield state
    yield from _measured(savings.finding or TrialFinding())


def _estimated(savings: LiveSavings) -> Iterator[Metric]:
    joules = _family("estimated_saving_joules", "A model's estimate, for the last 24 hours.", "mode")
    ratio = _family("estimated_saving_ratio", "The same, over the baseline's energy.", "mode")
    steps = _family("estimated_operations", "Steps in those hours, by the model.", "mode", "controls")
    for each in savings.last_day:
        joules.add_metric([each.mode], each.energy_saved_kwh * JOULES_PER_KWH)
        ratio.add_metric([each.mode], each.energy_saved_pct / 100)
        steps.add_metric([each.mode, "optimised"], each.optimised.operations)
        steps.add_metric([each.mode, "baseline"], each.baseline.operations)
    yield from (joules, ratio, steps)


def _measured(finding: TrialFinding) -> Iterator[Metric]:
    """With no result there is no figure, and a 0 would pass for one."""
    saving = _family("measured_saving_ratio", "The trial's saving, with its 95% interval.", "bound")
    figures_pct = (finding.energy_saved_pct, *(finding.interval_pct or (None, None)))
    for bound, pct in zip(("estimate", "low", "high"), figures_pct, strict=True):
        saving.add_metric([bound], math.nan if pct is None else pct / 100)
    yield saving
    factor = math.nan if finding.cvr_factor is None else finding.cvr_factor
    yield GaugeMetricFamily(
        "voltvar_measured_cvr_factor", "The trial's saving over its voltage reduction.", factor
    )


def _family(name: str, text: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"voltvar_{name}", text, labels=labels)
