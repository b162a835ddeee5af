// Where the buses and the lines fall in a frame, in pixels at a zoom of 1.

import { store } from "../store.js";

const MARGIN_PX = [46, 38];
const WEIGHTS = [["heavy", 0.3], ["middling", 0.06], ["light", 0]];

let cached = {};

/** A map keeps its proportions, and a schematic fills the frame. */
export function layOut(width, height, onMap) {
  const { diagram, feeder } = store;
  const key = [diagram.id, feeder.advised, width, height, onMap].join();
  if (cached.key === key) return cached;
  const given = onMap ? [diagram.x, diagram.y] : [diagram.schematic_x, diagram.schematic_y];
  const axes = [width, height].map((room, axis) => {
    const [low, high] = [Math.min, Math.max].map((pick) => given[axis].reduce((a, b) => pick(a, b)));
    return { room, middle: (low + high) / 2, scale: (room - 2 * MARGIN_PX[axis]) / (high - low || 1e-9) };
  });
  const [x, y] = axes.map(({ room, middle, scale }, axis) => {
    const used = onMap ? Math.min(axes[0].scale, axes[1].scale) : Math.min(scale, axis ? 70 : 120);
    return given[axis].map((value) => +(room / 2 + (value - middle) * used).toFixed(3));
  });
  const volts = diagram.buses.map((_, bus) => feeder.phases_pct.map((phase) => phase[bus]).filter((pct) => pct != null));
  const most_kw = feeder.flows_kw.reduce((a, b) => Math.max(a, Math.abs(b)), 1);
  const wires = diagram.links.filter(({ start, end }) => x[start] !== x[end] || y[start] !== y[end]).map((link) => {
    const { start, end } = link;
    const corner = link.radial && !onMap && y[start] !== y[end] ? [[x[start], y[end]]] : [];
    const state = link.switch != null && !feeder.closed[link.switch] ? "open" : volts[end].length ? "live" : "dead";
    const kw = state !== "live" ? 0 : feeder.parents[end] === start ? feeder.flows_kw[end] : feeder.parents[start] === end ? -feeder.flows_kw[start] : 0;
    const kind = state === "live" ? WEIGHTS.find(([, share]) => Math.abs(kw) >= share * most_kw)[0] : state;
    return { ...link, kind, kw, points: [[x[start], y[start]], ...corner, [x[end], y[end]]] };
  });
  // However many lines there are they make a few paths, so a large feeder pans freely.
  const paths = { open: "", dead: "", light: "", middling: "", heavy: "" };
  for (const { kind, points } of wires) paths[kind] += `M${points.map((point) => point.join(" ")).join("L")}`;
  return (cached = { key, x, y, volts, wires, paths, onMap });
}

function distanceTo([x, y], [[a, b], [c, d]]) {
  const along = Math.min(Math.max(((x - a) * (c - a) + (y - b) * (d - b)) / ((c - a) ** 2 + (d - b) ** 2 || 1), 0), 1);
  return Math.hypot(a + along * (c - a) - x, b + along * (d - b) - y);
}

const CELL_PX = 24;

/** The straight pieces of the lines in view, and a function that finds those within some pixels of a spot. */
export function findWires(wires, toScreen, width, height) {
  const cells = new Map();
  function eachCell([left, right], [top, bottom], visit) {
    for (let column = Math.floor(Math.max(left, 0) / CELL_PX); column * CELL_PX <= Math.min(right, width); column++) {
      for (let row = Math.floor(Math.max(top, 0) / CELL_PX); row * CELL_PX <= Math.min(bottom, height); row++) visit(4096 * column + row);
    }
  }
  for (const wire of wires) {
    const points = wire.points.map(toScreen);
    for (let at = 1; at < points.length; at++) {
      const piece = { wire, ends: [points[at - 1], points[at]] };
      const [across, down] = [0, 1].map((axis) => piece.ends.map((end) => end[axis]).sort((a, b) => a - b));
      eachCell(across, down, (cell) => cells.get(cell)?.push(piece) ?? cells.set(cell, [piece]));
    }
  }
  return ([x, y], reach) => {
    const found = new Set();
    eachCell([x - reach, x + reach], [y - reach, y + reach], (cell) => cells.get(cell)?.forEach((piece) => found.add(piece)));
    return [...found].filter((piece) => distanceTo([x, y], piece.ends) < reach);
  };
}
