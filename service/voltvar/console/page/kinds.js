// All that the page knows of each kind of device: its symbol, its position in words and its columns.

import { h } from "./dom.js";
import { number, power, signed } from "./format.js";

const lit = (device) => (device.position ? "on" : null);

export const KINDS = {
  tap_changer: {
    name: "tap changer",
    symbol: () => [h("circle", { cx: -4, r: 7 }), h("circle.clear", { cx: 4, r: 7 }), h("path", { d: "M-10 9L10-9m-5 0h5v5" })],
    position: (value, { positions }) => (positions[0] < 0 ? signed(value) : number(value)),
  },
  capacitor: {
    name: "capacitor",
    symbol: (device) => [h("circle", { class: lit(device), r: 8 }), h("path", { class: lit(device), d: "M-2-4v8M2-4v8M-6 0h4M2 0h4" })],
    position: (value, { positions }) => `${value} of ${positions[1]}`,
    table: ["Capacitors", "closed", "voltage", "operations"],
  },
  generator: {
    name: "generator",
    symbol: ({ generator }) => [h("circle", { r: 8 }), h("text.middle", { y: 3 }, generator?.type === "pv" ? "PV" : "G")],
    position: (value) => (value ? "connected" : "tripped"),
    caption: (device) => (device.position === 0 ? "tripped" : power(device.p_kw)),
    table: ["Generators", "voltage", "kw", "kvar"],
  },
  switch: {
    name: "switch",
    symbol: (device) => h("rect", { class: lit(device), x: -5, y: -5, width: 10, height: 10 }),
    position: (value) => (value ? "closed" : "open"),
    caption: (device) => (device.position ? "" : "open"),
    table: ["Switches", "operations"],
  },
  meter: { name: "meter", symbol: () => h("path.solid", { d: "M0-5l5 5-5 5-5-5z" }), table: ["Meters", "voltage", "phases", "kw", "kvar"] },
};

export const position = (device, value) => (value == null ? "–" : KINDS[device.kind].position(value, device));

/** A tap changer's law: the voltage that it wants at a load. */
export const wanted = (law, load_pu) =>
  Math.min(Math.max(law.no_load_pct + (law.rated_load_pct - law.no_load_pct) * load_pu, law.min_pct), law.max_pct);
