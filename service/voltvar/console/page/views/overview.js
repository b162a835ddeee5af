// Whether the substation is well, and why the controller did what it did.

import { latest, query } from "../api.js";
import { siteControls } from "../controls.js";
import { diagram, layoutChoice } from "../diagram/diagram.js";
import { h } from "../dom.js";
import { faceplate, timer, why } from "../faceplate.js";
import { clock, number, sentence, words } from "../format.js";
import { card, deviceVoltage, empty, figure, flags, priority, standing, value, voltage } from "../parts.js";
import { change, device, devices, standingAlarms, store } from "../store.js";
import { siteSymbol, withSymbol } from "../units.js";
import { comparisonCard } from "./comparison.js";
import { deviceCard } from "./devices.js";
import { proposals } from "./plan.js";
import { savingsLine } from "./savings.js";
import { troublePanel } from "./trouble.js";

const MOST_LISTED = 4;
const link = (view, text) => h("a", { href: `#${view}` }, text);

export function overview() {
  const { supervisor, proposals: pending, switching } = store.status;
  const chosen = device(store.selected);
  return [
    h(".column",
      h(".card.figures.headline", supervisor?.estimate ? estimated(supervisor) : measured()),
      savingsLine(),
      store.diagram ? diagramCard(supervisor) : withoutDiagram(supervisor),
      store.session?.demo && troublePanel(),
    ),
    h(".column.side",
      chosen && deviceCard(chosen, () => change({ selected: null })),
      store.session?.demo && comparisonCard(),
      standingAlarms().length > 0 && alarmsCard(),
      (pending.length > 0 || switching) && proposals(),
      store.diagram && devices("tap_changer").length > 0 && tapChangersCard(),
      card("Site", {}, siteControls()),
      latestEvents(),
    ),
  ];
}

function operations() {
  const taps = devices("tap_changer");
  const sum = (of) => number(taps.reduce((total, each) => total + of(each), 0));
  return figure("Tap steps in 24 h", sum((each) => each.operations_last_day), `of ${sum((each) => each.relay.budget_per_day)}`);
}

function estimated({ estimate, fresh }) {
  return [
    figure("Lowest customer voltage", voltage(estimate.lowest_pct, !fresh), siteSymbol()),
    figure("Highest customer voltage", voltage(estimate.highest_pct, !fresh), siteSymbol()),
    figure("Load", value(number(estimate.load_kw / 1000, 2), !fresh), "MW"),
    figure("Losses", value(number(estimate.loss_kw), !fresh), "kW"),
    figure("Load out of limits", value(number(estimate.out_of_band_kw), !fresh), "kW"),
    operations(),
  ];
}

function measured() {
  const metered = devices().filter((each) => each.stale || each.v_pct != null);
  const volts = metered.filter((each) => !each.stale).map((each) => each.v_pct);
  const end = (pick) => voltage(volts.length ? pick(...volts) : null, !volts.length);
  return [
    figure("Lowest metered voltage", end(Math.min), siteSymbol()),
    figure("Highest metered voltage", end(Math.max), siteSymbol()),
    figure("Fresh meters", number(volts.length), `of ${metered.length}`),
    operations(),
  ];
}

function diagramCard({ fresh, advised_s, disagreement }) {
  const doubt = !fresh ? `Stale: estimated at ${clock(advised_s)}` : disagreement && "The model disagrees with the meters";
  const aside = doubt ? priority("medium", doubt) : `Estimated at ${clock(advised_s)}`;
  return card("One-line diagram", { aside: [h("span", [aside]), layoutChoice()], kind: "grows" }, diagram());
}

function withoutDiagram(supervisor) {
  const taps = devices("tap_changer");
  const shown = (taps.length ? taps : devices()).slice(0, 6);
  return [
    supervisor && h("p.muted", "The diagram comes with the supervisor's first estimate."),
    h(".tiles", shown.map((each) => (each.relay ? faceplate(each) : deviceCard(each)))),
  ];
}

function alarmsCard() {
  return card("Alarms", { aside: link("alarms", "All alarms") }, h("ul.list", standingAlarms().slice(0, MOST_LISTED).map((alarm) =>
    h("li", { class: alarm.state === "returned" && "cleared" }, h("p", priority(alarm.priority, words(alarm.code)), " ", h("b", alarm.device), alarm.state === "returned" && " (cleared)"),
      h("p.muted", sentence(alarm.text))))));
}

function tapChangersCard() {
  const troubled = (each) => each.blocks.some((block) => block.code) || each.manual;
  const taps = devices("tap_changer").sort((a, b) => troubled(b) - troubled(a));
  const aside = link("tap_changers", taps.length > MOST_LISTED ? `All ${taps.length}` : "Faceplates");
  return card("Tap changers", { aside }, h("ul.list", taps.slice(0, MOST_LISTED).map((each) =>
    h("li", h("p.spread", h("b", each.id), flags({ manual: each.manual, moving: each.moving, tag: each.tag }), h("span", "tap ", h("b", [standing(each)]), " · ", h("b", [deviceVoltage(each)]), withSymbol(""))),
      why(each), each.relay.remaining_s != null && !each.moving && timer(each)))));
}

function latestEvents() {
  const since_s = 3600 * Math.floor(store.status.time_s / 3600) - 86400;
  const entries = latest("latest", `events?${query({ since_s, limit: MOST_LISTED })}`, 2000)?.entries ?? [];
  return card("Latest events", { aside: link("events", "Event log") }, entries.length
    ? h("ul.list", entries.map((entry) => h("li.brief", h("time", clock(entry.time_s)), h("span", { title: entry.sentence }, entry.device && h("b", `${entry.device}: `), entry.sentence))))
    : empty("Nothing in the last day."));
}
