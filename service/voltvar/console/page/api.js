// Requests to the daemon. The token lives as long as the browser's tab.

import { change } from "./store.js";

const TOKEN = "voltvar-token";

export class Problem extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

export async function request(method, path, body, timeoutMs = 15000) {
  const token = sessionStorage.getItem(TOKEN);
  const response = await fetch(`api/${path}`, {
    method,
    headers: { ...(token && { Authorization: `Bearer ${token}` }), ...(body && { "Content-Type": "application/json" }) },
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(timeoutMs),
  }).catch(() => {
    throw new Problem("the daemon did not answer", 0);
  });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  throw new Problem(problem.detail ?? response.statusText, response.status);
}

export const get = async (path, timeoutMs) => (await request("GET", path, undefined, timeoutMs)).json();
export const post = async (path, body) => (await request("POST", path, body)).json();
export const query = (fields) => new URLSearchParams(Object.entries(fields).filter(([, value]) => value));

export async function logIn(name, password) {
  sessionStorage.setItem(TOKEN, (await post("session", { name, password })).token);
  change({ session: await get("session") });
}

export async function logOut() {
  const ending = request("DELETE", "session").catch(() => {});
  sessionStorage.removeItem(TOKEN);
  change({ session: null });
  await ending;
}

export function save(file, name) {
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(file), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

const fetched = new Map();

/** The last reply to `path`, or undefined before the first. Asked for again while a view keeps using it. */
export function latest(slot, path, everyMs) {
  if (fetched.get(slot)?.path !== path) fetched.set(slot, { path, dueMs: 0 });
  const entry = fetched.get(slot);
  if (performance.now() >= entry.dueMs) {
    entry.dueMs = Infinity;
    get(path)
      .then((data) => (entry.data = data))
      .catch((problem) => (entry.data = { ...entry.data, problem: problem.message }))
      .finally(() => {
        entry.dueMs = performance.now() + everyMs;
        change();
      });
  }
  return entry.data;
}
