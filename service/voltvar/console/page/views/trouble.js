// The demo's panel of simulated trouble.

import { askToLogIn, send } from "../commands.js";
import { h } from "../dom.js";
import { act, card } from "../parts.js";
import { devices, store } from "../store.js";

// As the watcher counts them, however fast the simulated day runs.
const LASTS_S = 30;

export function troublePanel() {
  const taps = devices("tap_changer");
  const unit = devices("generator").findLast((each) => each.mode);
  const troubles = [
    ["Clouds", "cloud"],
    ["Load step", "load"],
    [`Trip ${unit.id}`, "trip", unit.id],
    [`Stick ${taps[0].id}`, "stuck", taps[0].id],
    [`Cut link to ${taps.at(-1).id}`, "link", taps.at(-1).id],
  ];
  const duration_s = Math.max(LASTS_S * store.status.speed, 60);
  const buttons = troubles.map(([label, kind, device]) => act(label, () => send("demo/trouble", { kind, device, duration_s })));
  return card("Simulate trouble", { kind: "trouble" }, h(".buttons", buttons),
    store.session.role !== "operator" && h("p.hint", "To use these, ", h("button.link", { onclick: askToLogIn }, "log in as operator"),
      " with the password that voltvar demo printed in its terminal."));
}
