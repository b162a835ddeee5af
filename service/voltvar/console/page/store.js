// All that the page knows. Change it through `change`, and the page is drawn again.

export const store = {
  session: null,
  status: null,
  heardMs: null,
  linkLost: false,
  diagram: null,
  feeder: null,
  selected: null,
  pointedProposal: null,
  dialog: null,
  toast: null,
};

let draw = () => {};
let due = false;

export function drawWith(callback) {
  draw = callback;
}

export function change(fields = {}) {
  Object.assign(store, fields);
  if (due) return;
  due = true;
  queueMicrotask(() => {
    due = false;
    draw();
  });
}

export function toast(text) {
  const shown = { text };
  change({ toast: shown });
  setTimeout(() => store.toast === shown && change({ toast: null }), 4000);
}

export const devices = (kind) => Object.values(store.status.devices).filter((d) => !kind || d.kind === kind);
export const device = (id) => (id != null && Object.hasOwn(store.status.devices, id) ? store.status.devices[id] : null);
export const operatorStates = () => store.status.alarms.filter((alarm) => alarm.is_state);
export const shelvedAlarms = () => store.status.alarms.filter((alarm) => !alarm.is_state && alarm.state === "shelved");
export const standingAlarms = () => store.status.alarms.filter((alarm) => !alarm.is_state && alarm.state !== "shelved");
export const worstAlarm = (id) => standingAlarms().find((alarm) => alarm.device === id && alarm.state !== "returned");
