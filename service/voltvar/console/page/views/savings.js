// What voltvar has saved: as a trial measured it, and as the model estimates it. The two are never mixed.

import { latest, query } from "../api.js";
import { chart, extent, legend, timeTicks } from "../chart.js";
import { select } from "../commands.js";
import { h } from "../dom.js";
import { clock, count, date, energy, number, sentence, stamp } from "../format.js";
import { act, card, chip, empty, figure, sized, table } from "../parts.js";
import { store } from "../store.js";
import { siteSymbol, volts } from "../units.js";

const DAY_S = 86400;
const MODES = {
  auto: { verbs: ["saved", "drew"], with: "With voltvar", without: "Relays alone" },
  advisory: { verbs: ["would have saved", "would have drawn"], with: "In auto", without: "As it was" },
};

const load = () => latest("savings", `savings?${query({ utc_offset_s: -60 * new Date().getTimezoneOffset() })}`, 5000);
const estimateMark = () => chip("Model's estimate", "estimate");
const interval = ([low, high]) => `${number(low, 1)} to ${number(high, 1)}%`;

function claim({ mode, energy_saved_kwh: kwh, energy_saved_pct: pct }) {
  const amount = `${energy(Math.abs(kwh))}${kwh < 0 ? " more" : ""} (${number(Math.abs(pct), 1)}%)`;
  return [`${MODES[mode].verbs[+(kwh < 0)]} `, h("b", amount)];
}

const claims = (estimates) => (estimates.length ? estimates.map((each, at) => [at > 0 && ", and ", claim(each)]) : "nothing yet");

function trialResult(measured) {
  if (!measured?.interval_pct) return store.status.trial || measured ? "no result yet" : "none scheduled";
  const { energy_saved_pct: pct, interval_pct, distinct_from_zero } = measured;
  if (!distinct_from_zero) return `cannot yet tell from zero (${interval(interval_pct)})`;
  return [pct > 0 ? "saved " : "drew more, saving ", h("b", `${number(pct, 1)}%`), ` (${interval(interval_pct)})`];
}

/** For the overview. */
export function savingsLine() {
  const found = load();
  if (!found?.today || !(store.status.supervisor || found.measured)) return null;
  return h("a.card.savings-line", { href: "#savings", "aria-label": "Savings in brief" },
    h("span", "Today, estimated: ", claims(found.today)),
    h("span", "This month, estimated: ", claims(found.month)),
    h("span", "Trial, measured: ", trialResult(found.measured)),
  );
}

export function trialState() {
  const { state, block_ends_s: until_s, why } = store.status.trial;
  if (state === "interrupted") return `Trial interrupted: ${why}`;
  const until = until_s - store.status.time_s < DAY_S ? clock(until_s).slice(0, 5) : stamp(until_s).slice(0, 16);
  return `Trial: ${state === "on" ? "optimiser on" : "off, on the baseline settings,"} until ${until}`;
}

export function savings() {
  const found = load();
  if (!found?.today) return card("Savings", {}, empty(found?.problem ?? "Reading the journal…"));
  if (!store.status.supervisor && !found.measured) return card("Savings", {}, empty("Savings come from the optimiser. Add a supervisor to the site file."));
  return [
    trialCard(found),
    h(".tiles", estimateCard("Today", found.today, found.price_per_kwh), estimateCard("This month", found.month, found.price_per_kwh)),
    card("Energy saved each day, kWh", { aside: [legend(["band auto", "saved"], ["band advisory", "would have saved"]), estimateMark()] },
      sized("days", "days", (width, height) => drawDays(found.days, width, height))),
  ];
}

function trialCard({ measured, measured_s, stretches }) {
  const { trial } = store.status;
  const aside = [measured && `Analysed at ${stamp(measured_s).slice(0, 16)}`, trial && chip(trialState(), "note"),
    trial && act(trial.paused ? "Resume the trial" : "Pause the trial", () => select({ action: trial.paused ? "resume_trial" : "pause_trial" }))];
  return card("Measured by an on and off trial", { aside },
    measured?.interval_pct ? finding(measured)
      : h("p.muted", measured ? `There is no result yet. ${sentence(measured.error)}.` : trial ? "The trial has only just begun."
        : "No trial is scheduled, so nothing has been measured. To prove the saving, add trials to the site file: the optimiser is then switched on and off at random, and the two are compared."),
    stretches.length > 0 && [
      sized("blocks", "blocks", (width, height) => drawBlocks(stretches, width, height)),
      legend(["band on", "on"], ["band off", "off"], ["band interrupted", "interrupted"]),
    ],
  );
}

function finding({ energy_saved_pct, interval_pct, distinct_from_zero, more_days, cvr_factor, conclusion, assumptions, on, off }) {
  const row = (label, of) => ({ cells: [label, of(on), of(off)] });
  return h(".tiles",
    h(".column",
      h(".figures.headline",
        distinct_from_zero ? figure("Energy saved", number(energy_saved_pct, 2), "%") : figure("Not yet told from zero", `about ${count(more_days, "more day")}`),
        figure("95% interval", `${number(interval_pct[0], 2)} to ${number(interval_pct[1], 2)}`, "%"),
        distinct_from_zero && figure("CVR factor", number(cvr_factor, 2)),
      ),
      h("p", conclusion.join(" ")),
      h("details.muted", h("summary", "What this rests on"), assumptions.map((text) => h("p", text))),
    ),
    table(["As recorded", ">On", ">Off"], [
      row("Hours", (arm) => number(arm.hours)),
      row("Mean load, kW", (arm) => number(arm.mean_kw)),
      row(`Mean voltage, ${siteSymbol()}`, (arm) => volts(arm.mean_v_pct)),
      row("Time within the limits, %", (arm) => number(arm.within_limits_pct, 2)),
      row("Operations a day", (arm) => number(arm.operations_per_day, 1)),
    ]),
  );
}

function estimateCard(title, estimates, price) {
  return card(title, { aside: estimateMark() }, estimates.length ? estimates.map((each) => {
    const row = (label, name) => ({ cells: [label, number(each.baseline[name]), h("b", number(each.optimised[name]))] });
    return [
      h("p.lead", "voltvar ", claim(each), `, worth ${number(each.energy_saved_kwh * price)} at ${price} a kWh`),
      table([`${number(each.hours, 1)} hours in ${each.mode}`, `>${MODES[each.mode].without}`, `>${MODES[each.mode].with}`], [
        row("Energy drawn, kWh", "energy_kwh"), row("Losses, kWh", "loss_kwh"), row("Operations", "operations"), row("Outside the limits, kWh", "out_of_band_kwh"),
      ]),
    ];
  }) : empty("There is no estimate yet."));
}

function drawDays(days, width, height) {
  const bars = days.flatMap(({ start_s, estimates }) => estimates.map((each, at) => ({ ...each, start_s, at, of: estimates.length })));
  const xs = [days[0].start_s, days.at(-1).start_s + DAY_S];
  const [low, high] = extent([0, ...bars.map((bar) => bar.energy_saved_kwh)], 10);
  const ys = [bars.some((bar) => bar.energy_saved_kwh < 0) ? low : 0, high];
  const xTicks = (_, most) => days.filter((day, at) => (days.length - 1 - at) % Math.ceil(days.length / most) === 0).map(({ start_s }) => [start_s + DAY_S / 2, date(start_s + DAY_S / 2).slice(5)]);
  return chart(width, height, { label: "Energy saved each day", xs, ys, xTicks }, (x, y) => bars.map(({ start_s, at, of, mode, energy_saved_kwh: kwh }) => {
    const edge = (share) => x(start_s + DAY_S * (0.12 + (0.76 * share) / of));
    return h("path.band", { class: mode, d: `M${edge(at)} ${y(0)}V${y(kwh)}H${edge(at + 1)}V${y(0)}z` }, h("title", `${date(start_s + DAY_S / 2)}: ${energy(kwh)}`));
  }));
}

function drawBlocks(stretches, width, height) {
  const xs = [Math.min(stretches[0][0], store.status.time_s - DAY_S), Math.max(store.status.time_s, stretches.at(-1)[1])];
  return chart(width, height, { label: "The trial's last week", xs, ys: [0, 1], xTicks: timeTicks, yTicks: () => [] }, (x, y) =>
    stretches.map(([from_s, to_s, state]) => h("path.band", { class: state, d: `M${x(from_s)} ${y(0)}V${y(1)}H${x(to_s)}V${y(0)}z` })));
}
