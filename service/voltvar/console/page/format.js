// Numbers, times and names as the operator reads them.

const formats = [0, 1, 2, 3].map(
  (digits) => new Intl.NumberFormat("en", { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative" }),
);
const two = (value) => String(value).padStart(2, "0");

export const number = (value, digits = 0) => (value == null ? "–" : formats[digits].format(value).replace("-", "−"));
export const signed = (value) => (value > 0 ? "+" : "") + number(value);
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const words = (code) => sentence(code.replaceAll("_", " "));
export const count = (many, noun) => `${number(many)} ${noun}${many === 1 ? "" : "s"}`;

export function clock(time_s) {
  const time = new Date(time_s * 1000);
  return [time.getHours(), time.getMinutes(), time.getSeconds()].map(two).join(":");
}

export function date(time_s) {
  const time = new Date(time_s * 1000);
  return [time.getFullYear(), time.getMonth() + 1, time.getDate()].map(two).join("-");
}

export const stamp = (time_s) => `${date(time_s)} ${clock(time_s)}`;
