// The frame around the views: the header, the tabs and the banners.

import { logOut } from "./api.js";
import { askToLogIn, dialog } from "./commands.js";
import { h, patch } from "./dom.js";
import { clock, count, date, number, sentence, words } from "./format.js";
import { keepPolling } from "./live.js";
import { chip, choice, priority } from "./parts.js";
import { change, devices, drawWith, shelvedAlarms, standingAlarms, store } from "./store.js";
import { chooseUnit, unit, UNIT_CHOICES } from "./units.js";
import { alarms } from "./views/alarms.js";
import { deviceTables, tapChangers } from "./views/devices.js";
import { events } from "./views/events.js";
import { overview } from "./views/overview.js";
import { plan } from "./views/plan.js";
import { savings, trialState } from "./views/savings.js";
import { trends } from "./views/trends.js";
import { voltages } from "./views/voltages.js";

const VIEWS = new Map([
  ["overview", overview],
  ["tap_changers", tapChangers],
  ["devices", deviceTables],
  ["voltages", voltages],
  ["trends", trends],
  ["plan", plan],
  ["savings", savings],
  ["alarms", alarms],
  ["events", events],
]);

function health() {
  const standing = standingAlarms();
  const waiting = standing.filter((alarm) => alarm.state !== "acknowledged").length;
  if (store.linkLost) return priority("high", "State unknown");
  const active = standing.filter((alarm) => alarm.state !== "returned");
  if (active.length) return priority(active[0].priority, count(active.length, "alarm") + (waiting ? `, ${waiting} to acknowledge` : ""));
  if (store.status.not_ready.length) return priority("medium", "Not regulating");
  if (waiting) return chip(`${count(waiting, "cleared alarm")} to acknowledge`);
  const shelved = shelvedAlarms().length;
  return chip(shelved ? `${count(shelved, "alarm")} shelved` : "✓ No alarms");
}

function header() {
  const { status, session } = store;
  const manual = status?.mode === "auto" && devices().filter((each) => each.manual).length;
  const tagged = status && devices().filter((each) => each.tag != null).length;
  return h("header.top",
    h("h1", h("img", { src: "page/icon.svg", alt: "" }), h("span", "voltvar"), status?.name),
    h(".state", status && [
      h("a", { href: "#alarms" }, health()),
      chip(`${words(status.mode)} mode`, status.mode !== "auto" && "note"),
      manual > 0 && chip(`${manual} in manual`, "note"),
      tagged > 0 && chip(`${tagged} tagged`, "note"),
      status.reduction_pct > 0 && chip(`${status.reduction_pct}% reduction ordered`, "note"),
      status.trial && h("a", { href: "#savings", title: trialState() }, chip(`Trial: ${status.trial.state}`, "note")),
      status.simulated && chip(status.speed === 1 ? "Simulated" : `Simulated, ${number(status.speed)}× speed`),
    ]),
    status && h("time", h("span", date(status.time_s)), clock(status.time_s)),
    session?.name && h("span.user", session.name, session.name !== session.role && h("small", session.role)),
    session && (session.name ? h("button", { onclick: logOut }, "Log out") : h("button", { onclick: askToLogIn }, "Log in")),
  );
}

function tabs(current) {
  const badges = { plan: store.status.proposals.length, alarms: standingAlarms().length };
  return h("nav", [...VIEWS.keys()].map((name) =>
    h("a", { href: `#${name}`, "aria-current": name === current && "page" }, words(name), badges[name] > 0 && h("b", badges[name]))),
  choice("Voltages in", UNIT_CHOICES, unit, chooseUnit));
}

function banner() {
  const { linkLost, status } = store;
  if (linkLost) {
    const since = status ? ` Every value is stale, as it stood at ${clock(status.time_s)}.` : "";
    return h(".banner.high", { role: "alert" }, `■ The link to the daemon is lost.${since}`);
  }
  return status?.not_ready.length > 0 && h(".banner.medium", { role: "alert" }, `▲ Not regulating. ${sentence(status.not_ready.join("; "))}.`);
}

function gate() {
  if (!store.session || store.session.may_view) return h("p.empty", "Connecting…");
  return h(".gate", h("h2", "This console needs a login"), h("button.primary", { onclick: askToLogIn }, "Log in to view"));
}

function draw() {
  const name = VIEWS.has(location.hash.slice(1)) ? location.hash.slice(1) : "overview";
  const { status } = store;
  document.title = status ? `${store.linkLost ? "No link · " : ""}${status.name} · voltvar` : "voltvar";
  patch(document.getElementById("root"), h("div",
    h(".masthead", header(), status && tabs(name), banner()),
    h("main", { key: status && name, class: `${name} ${store.linkLost ? "lost" : ""}` }, status ? VIEWS.get(name)() : gate()),
    store.dialog && dialog(),
    store.toast && h(".toast", { role: "status" }, store.toast.text),
  ).children);
}

drawWith(draw);
addEventListener("hashchange", () => (scrollTo(0, 0), change()));
change();
keepPolling();
