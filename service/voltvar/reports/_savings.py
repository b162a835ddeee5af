"""The measured saving in words and tables, for the terminal and for the report."""

from datetime import UTC, datetime

from voltvar.studies._savings.analysis import Arm, Interval, MeasuredSaving

_HOURS_A_YEAR = 8766
_SHORT_BLOCK_H = 20
_LEFT_OUT = {
    "transitions": "Transitions, while the controls settled",
    "outages": "Outages, and the hour after each",
    "abnormal": "Sudden steps of the load, such as a transfer",
    "interrupted": "The trial gave way to safety or to an operator",
    "missing": "No record",
}


def conclusion(saving: MeasuredSaving, price_per_kwh: float) -> list[str]:
    saved = saving.saved_pct
    yearly_kwh = saving.baseline_kw * _HOURS_A_YEAR * abs(saved.value) / 100
    worth = f"At the trial's load that is {yearly_kwh / 1000:,.0f} MWh a year, "
    worth += f"worth {yearly_kwh * price_per_kwh:,.0f} at {price_per_kwh:g} a kWh."
    if saved.low > 0:
        found = [f"The trial saved {saved.value:.2f}% of the energy ({_confidence(saved)}). {worth}"]
    elif saved.high < 0:
        more = Interval(-saved.value, -saved.high, -saved.low)
        found = [f"The trial drew {more.value:.2f}% more energy while on ({_confidence(more)}). {worth}"]
    else:
        found = [
            f"The data cannot yet tell the saving from zero ({_confidence(saved)}). About "
            f"{saving.more_days:,} more days would show a saving of {saving.sought_pct:.1f}%, if any."
        ]
    reduction_pct = saving.voltage_reduction_pct.value
    voltage = (
        f"The voltage was {abs(reduction_pct):.2f}% {'lower' if reduction_pct >= 0 else 'higher'} while on"
    )
    if saving.cvr_factor is None:
        return [*found, f"{voltage}, which is too little to give a CVR factor."]
    factor = saving.cvr_factor
    return [*found, f"{voltage}, so the CVR factor is {factor.value:z.2f} ({_range(factor, '')})."]


def assumptions(saving: MeasuredSaving) -> list[str]:
    weather = "the temperature" if saving.hours.temperature_c is not None else "no weather, as none was given"
    return [
        f"The estimate is a regression of hourly load on the trial's state, the time of week and {weather}. "
        "Its errors are taken to be correlated in time.",
        "The blocks must have been chosen at random, or by the calendar alone, and never by the load.",
        "The saving is taken as one share of the load at all hours."
        if saving.in_proportion
        else "Generation brings the power near zero, so the saving is taken as one number of kW at all "
        "hours, and is given as a share of the mean power drawn.",
        rebound(saving),
        "The analysis follows no published standard of measurement and verification.",
    ]


def rebound(saving: MeasuredSaving) -> str:
    length = "Short blocks miss" if saving.block_h < _SHORT_BLOCK_H else "The estimate can miss"
    return (
        f"{length} the rebound of thermostatic loads, which draw less at a lower voltage but then run for "
        "longer. The saving over a year may be smaller than the one measured."
    )


def span(saving: MeasuredSaving) -> str:
    first, last = (datetime.fromtimestamp(3600 * int(hour), UTC) for hour in saving.hours.hour[[0, -1]])
    return f"{first:%Y-%m-%d} to {last:%Y-%m-%d}, with {saving.switches:,} switches between on and off"


def effects_table(saving: MeasuredSaving) -> tuple[list[str], list[list[str]]]:
    effects = {
        "Energy saved, %": saving.saved_pct,
        "Saved in the four peak hours, %": saving.peak_saved_pct,
        "Voltage reduction, %": saving.voltage_reduction_pct,
        "CVR factor": saving.cvr_factor,
    }
    rows = [[name, f"{each.value:z.2f}", _range(each, "")] for name, each in effects.items() if each]
    return ["Measured", "Estimate", "95% interval"], rows


def arms_table(saving: MeasuredSaving) -> tuple[list[str], list[list[str]]]:
    def cells(arm: Arm) -> dict[str, str]:
        operations = arm.operations_per_day
        return {
            "Hours used": f"{arm.hours:,.0f}",
            "Mean load, kW": f"{arm.mean_kw:,.1f}",
            "Highest hour, kW": f"{arm.peak_kw:,.1f}",
            "Mean voltage, %": f"{arm.mean_v_pct:.2f}",
            "Time within the limits, %": f"{arm.within_limits_pct:.2f}",
            "Operations a day, transitions aside": "not given" if operations is None else f"{operations:.1f}",
        }

    on, off = cells(saving.on), cells(saving.off)
    return ["As recorded", "On", "Off"], [[name, on[name], off[name]] for name in on]


def left_out_table(saving: MeasuredSaving) -> tuple[list[str], list[list[str]]]:
    return ["Cause", "Hours"], [[name, f"{saving.left_out_h[key]:,.1f}"] for key, name in _LEFT_OUT.items()]


def _range(interval: Interval, unit: str = "%") -> str:
    return f"{interval.low:z.2f}{unit} to {interval.high:z.2f}{unit}"


def _confidence(interval: Interval) -> str:
    return f"{_range(interval)}, with 95% confidence"
