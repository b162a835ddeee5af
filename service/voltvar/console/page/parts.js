// The small pieces that every view is made of.

import { h } from "./dom.js";
import { number, words } from "./format.js";
import { position } from "./kinds.js";
import { change, store } from "./store.js";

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

/** A value that has gone old is struck through, and says so. */
export function value(text, stale) {
  return stale ? h("span.stale", text !== "–" && h("s", text), h("small", "stale")) : text;
}

export function outOfLimits(v_pct) {
  const [low, high] = store.status.voltage_limits_pct;
  return v_pct == null ? null : v_pct < low ? "▼" : v_pct > high ? "▲" : null;
}

export function voltage(v_pct, stale, digits = 1) {
  const way = !stale && outOfLimits(v_pct);
  return way ? h("span.outside", `${way} ${number(v_pct, digits)}`) : value(number(v_pct, digits), stale);
}

export const standing = (device) => value(position(device, device.position), device.link_up === false);

export function flags(device) {
  return [
    device.lockout && priority("high", "Locked out"),
    device.tag != null && priority("low", "Tagged"),
    device.link_up === false && priority("medium", "No link"),
    device.mode === "manual" && chip("Manual", "note"),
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
