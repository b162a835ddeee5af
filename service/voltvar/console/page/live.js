// Polls the daemon, notices when it falls silent, and remembers the last minutes for the trends.

import { get } from "./api.js";
import { change, store } from "./store.js";

const EVERY_MS = 1000;
const LOST_AFTER_MS = 4000;
const SESSION_EVERY_MS = 10000;
const MOST_SAMPLES = 200000;

export const recent = new Map();
export const recentEstimates = [];
let sessionDueMs = 0;
let wake = () => {};

export const pollNow = () => wake();

export async function keepPolling() {
  for (;;) {
    try {
      await poll();
    } catch (problem) {
      sessionDueMs = 0;
      const silent = performance.now() - (store.heardMs ?? -Infinity) >= LOST_AFTER_MS;
      change({ linkLost: problem.status !== 401 && silent });
    }
    await new Promise((resolve) => setTimeout((wake = resolve), EVERY_MS));
  }
}

async function poll() {
  if (!store.session || performance.now() >= sessionDueMs) {
    const before = store.session;
    const session = await get("session", LOST_AFTER_MS);
    // A login made meanwhile is newer than this reply.
    if (store.session === before) change({ session });
    sessionDueMs = performance.now() + SESSION_EVERY_MS;
  }
  if (!store.session?.may_view) return change({ status: null, linkLost: false, heardMs: performance.now() });
  const status = await get("status", LOST_AFTER_MS);
  remember(status);
  change({ status, linkLost: false, heardMs: performance.now() });
  await followPicture(status.supervisor ?? {});
}

async function followPicture({ diagram_id: id, advised_s: advised }) {
  if (!id) return change({ diagram: null, feeder: null });
  if (store.feeder?.advised === advised) return;
  const diagram = store.diagram?.id === id ? store.diagram : { ...(await get("diagram")), id };
  const feeder = await get("feeder");
  if (feeder && feeder.parents.length === diagram.buses?.length) change({ diagram, feeder: { ...feeder, advised } });
}

function remember({ devices, supervisor, time_s }) {
  keep(recentEstimates, { time_s, ...(supervisor?.fresh && supervisor.estimate) }, 1800);
  const most = Math.min(1800, MOST_SAMPLES / Object.keys(devices).length);
  for (const { id, stale, v_pct, p_kw, q_kvar, relay } of Object.values(devices)) {
    const measured = stale ? {} : { v_pct, p_kw, q_kvar, wanted_pct: relay?.wanted_pct, load_pu: relay?.load_pu };
    keep(recent.get(id) ?? recent.set(id, []).get(id), { time_s, ...measured }, most);
  }
}

function keep(samples, sample, most) {
  if (samples.at(-1)?.time_s > sample.time_s) samples.length = 0;
  samples.push(sample);
  if (samples.length > most) samples.shift();
}
