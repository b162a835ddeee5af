// Numbers, times and names as the operator reads them.

import { store } from "./store.js";

const formats = [0, 1, 2, 3].map(
  (digits) => new Intl.NumberFormat("en", { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative" }),
);
const two = (value) => String(value).padStart(2, "0");

export const number = (value, digits = 0) => (value == null ? "–" : formats[digits].format(value).replace("-", "−"));
export const signed = (value) => (value > 0 ? "+" : "") + number(value);
const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const words = (code) => capital(code.replaceAll("_", " "));
export const power = (kw) => (Math.abs(kw) >= 1000 ? `${number(kw / 1000, 1)} MW` : `${number(kw)} kW`);
export const energy = (kwh) => (Math.abs(kwh) >= 10000 ? `${number(kwh / 1000, 1)} MWh` : `${number(kwh)} kWh`);
export const count = (many, noun) => `${number(many)} ${noun}${many === 1 ? "" : "s"}`;

/** With a capital, unless it begins with an id, a file or a site file's key, whose letter case is their own. */
export function sentence(text) {
  const beginsWith = (id) => text.startsWith(id) && !/[\p{L}\d]/u.test(text.charAt(id.length));
  return /^\S*([\d_/]|\.\w)/.test(text) || Object.keys(store.status?.devices ?? {}).some(beginsWith) ? text : capital(text);
}

export function clock(time_s) {
  const time = new Date(time_s * 1000);
  return [time.getHours(), time.getMinutes(), time.getSeconds()].map(two).join(":");
}

export function date(time_s) {
  const time = new Date(time_s * 1000);
  return [time.getFullYear(), time.getMonth() + 1, time.getDate()].map(two).join("-");
}

export const stamp = (time_s) => `${date(time_s)} ${clock(time_s)}`;
