// The key to the diagram. It names only what this site can show.

import { h } from "../dom.js";
import { KINDS } from "../kinds.js";
import { devices, store } from "../store.js";
import { rangeText } from "../units.js";
import { TAG_SHAPE } from "./symbols.js";

const entry = (text, ...drawing) => h("span", h("svg", { width: 24, height: 20, viewBox: "-12 -10 24 20" }, drawing), text);

export function key() {
  const kinds = Object.entries(KINDS).filter(([kind]) => devices(kind).length);
  return h(".legend.key", { role: "note", "aria-label": "Key" },
    kinds.map(([, { name, symbol }]) => entry(name, h("g.device", symbol({ position: 1 })))),
    devices("switch").length > 0 && [
      entry("open", h("path.wire.open", { d: "M-12 0h24" }), h("g.device", KINDS.switch.symbol({ position: 0 }))),
      entry("step to switch", h("g.device.step", h("circle.halo", { r: 8 }))),
    ],
    entry("flow", h("path.wire.heavy", { d: "M-12 0h24" }), h("path.arrows", { d: "M-3-4l5 4-5 4" })),
    entry("tagged", h("path.tag", { d: TAG_SHAPE, transform: "translate(-6 0)" })),
    entry(`outside ${rangeText(store.status.voltage_limits_pct)}`, h("path.beyond", { d: "M-10-3h8l-4 7zM2 4h8l-4-7z" })),
  );
}
