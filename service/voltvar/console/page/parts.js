// The small pieces that every view is made of.

import { h } from "./dom.js";
import { words } from "./format.js";
import { position } from "./kinds.js";
import { change, store } from "./store.js";
import { volts } from "./units.js";

export const SHAPES = { high: "■", medium: "▲", low: "◆" };

export function card(title, { aside, kind = "" } = {}, ...body) {
  return h("section.card", { class: kind, "aria-label": title }, h("header", h("h2", title), aside && h(".aside", aside)), body);
}

export const empty = (text) => h("p.empty", text);
export const chip = (text, kind) => h("span.chip", { class: kind }, text);
export const priority = (level, text = words(level)) => chip(`${SHAPES[level]} ${text}`, level);
export const field = (label, control) => h("label.field", h("span", label), control);

/** A header that starts with ">" is for a column of numbers. */
export function table(headers, rows) {
  const kinds = headers.map((name) => (name.startsWith(">") ? "number" : null));
  return h(".scroll", h("table",
    h("thead", h("tr", headers.map((name, at) => h("th", { class: kinds[at] }, name.replace(/^>/, ""))))),
    h("tbody", rows.map(({ cells, ...row }) => h("tr", row, cells.map((cell, at) => h("td", { class: kinds[at] }, [cell]))))),
  ));
}

export function choice(label, options, chosen, onchange) {
  const items = options.map(([value, text]) => h("option", { key: value, value, selected: value === chosen }, text));
  return field(label, h("select", { onchange: (event) => onchange(event.target.value) }, items));
}

/** A choice that changes only what this page shows. */
export const segments = (label, options, chosen, choose) => h(".segments", { role: "group", "aria-label": label },
  options.map(([value, text]) => h("button", { type: "button", "aria-pressed": `${value === chosen}`, onclick: () => choose(value) }, text)));

/** A value that has gone old is struck through, and says so. */
export function value(text, stale) {
  return stale ? h("span.stale", text !== "–" && h("s", text), h("small", "stale")) : text;
}

export function outOfLimits(v_pct) {
  const [low, high] = store.status.voltage_limits_pct;
  return v_pct == null ? null : v_pct < low ? "▼" : v_pct > high ? "▲" : null;
}

/** In the chosen unit. With no `kv` it is a customer's, referred to the site's voltage. */
export function voltage(v_pct, stale, kv, finer) {
  const way = !stale && outOfLimits(v_pct);
  return way ? h("span.outside", `${way} ${volts(v_pct, kv, finer)}`) : value(volts(v_pct, kv, finer), stale);
}

export const deviceVoltage = (device, finer) => voltage(device.v_pct, device.stale, device.nominal_kv, finer);
export const figure = (label, shown, unit) => h(".figure", h("span", label), h("strong", [shown], unit && h("small", unit)));

export const standing = (device) => value(position(device, device.position), device.link_up === false);

export function flags(device) {
  return [
    device.lockout && priority("high", "Locked out"),
    device.tag != null && chip("Tagged", "note"),
    device.link_up === false && priority("medium", "No link"),
    device.manual ? chip("Manual", "note") : device.mode === "manual" && chip("Manual with the site"),
    device.own_regulator_in_auto && chip("On its own regulator"),
    device.moving && chip("Moving"),
  ];
}

/** A button that changes something. Only an operator with a live link can press it. */
export function act(label, onclick, { kind, pressed } = {}) {
  const barred = store.linkLost ? "The link is lost" : store.session?.role !== "operator" && "Log in as an operator";
  const attributes = { type: "button", class: kind, onclick, disabled: !!barred, title: barred };
  return h("button", { ...attributes, "aria-pressed": pressed == null ? null : `${pressed}` }, label);
}

export function meter(share, label) {
  const width = `${100 * Math.min(Math.max(share, 0), 1)}%`;
  return h("svg.meter", { role: "img", "aria-label": label }, h("rect", { width, height: "100%" }));
}

const sizes = new Map();

/** A drawing made for the pixels that it has, so that its text is never scaled. */
export function sized(key, kind, draw) {
  function mounted(node) {
    const observer = new ResizeObserver(([{ contentRect: box }]) => {
      if (!node.isConnected) return observer.disconnect();
      sizes.set(key, [box.width, box.height]);
      requestAnimationFrame(() => change());
    });
    observer.observe(node);
  }
  return h(".sized", { key, class: kind, mounted }, sizes.get(key)?.[0] > 0 && draw(...sizes.get(key)));
}
