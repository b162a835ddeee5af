// The demo's panel of simulated trouble.

import { send } from "../commands.js";
import { h } from "../dom.js";
import { act, card } from "../parts.js";
import { devices } from "../store.js";

const DURATION_S = 60;

export function troublePanel() {
  const taps = devices("tap_changer");
  const unit = devices("generator").findLast((each) => each.generator.type !== "pv");
  const troubles = [
    ["Clouds", "cloud"],
    ["Load step", "load"],
    [`Trip ${unit.id}`, "trip", unit.id],
    [`Stick ${taps[0].id}`, "stuck", taps[0].id],
    [`Cut link to ${taps.at(-1).id}`, "link", taps.at(-1).id],
  ];
  const buttons = troubles.map(([label, kind, device]) => act(label, () => send("demo/trouble", { kind, device, duration_s: DURATION_S })));
  return card(`Simulate trouble for ${DURATION_S} s`, { kind: "trouble" }, h(".buttons", buttons));
}
