// Voltages in the unit that the operator chose. The API gives them all in percent of nominal.

import { number } from "./format.js";
import { change, devices } from "./store.js";

const KEPT_AS = "voltvar-unit";
const UNITS = {
  pct: { name: "Percent", symbol: "%", perPct: () => 1, digits: () => 1 },
  kv: { name: "kV", symbol: "kV", perPct: (kv) => kv / 100, digits: (kv) => (kv < 2 ? 3 : kv < 50 ? 2 : 1) },
  v120: { name: "120 V base", symbol: "V", perPct: () => 1.2, digits: () => 1 },
};

export const UNIT_CHOICES = Object.entries(UNITS).map(([key, { name }]) => [key, name]);
export let unit = Object.hasOwn(UNITS, localStorage.getItem(KEPT_AS)) ? localStorage.getItem(KEPT_AS) : "pct";

export function chooseUnit(chosen) {
  localStorage.setItem(KEPT_AS, (unit = chosen));
  change();
}

/** Customers are at many voltages, so in kV theirs are referred to the bus that the site regulates. */
export const siteKv = () => (devices("tap_changer")[0] ?? devices()[0]).nominal_kv;

export const symbol = () => UNITS[unit].symbol;
export const siteSymbol = () => (unit === "kv" ? `kV of ${+siteKv().toFixed(2)}` : symbol());
export const inUnit = (pct, kv = siteKv()) => (pct == null ? null : pct * UNITS[unit].perPct(kv));
export const volts = (pct, kv = siteKv(), finer = 0) => number(inUnit(pct, kv), Math.min(UNITS[unit].digits(kv) + finer, 3));
export const withSymbol = (text) => `${text}${unit === "pct" ? "" : " "}${symbol()}`;
export const voltsText = (pct, kv) => withSymbol(volts(pct, kv));
export const rangeText = ([low, high], kv) => `${volts(low, kv)} to ${voltsText(high, kv)}`;
