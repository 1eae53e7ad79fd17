// Labelled bouts and starts, as those of the chosen animal.

import { namesOf } from "./names.js";
import { piecesOf } from "./numbering.js";
import { colourOf } from "./pen.js";
import { facts, labels, state } from "./state.js";

export const UNSCORED = "unscored";

export const behaviors = () => namesOf("behavior", [...labels.bouts.rows, ...labels.starts.rows]).filter((name) => name !== UNSCORED);

const strangers = [];

export function behaviorColour(name) {
  if (name === UNSCORED) return "#77808f";
  if (behaviors().includes(name)) return colourOf(behaviors().indexOf(name) + 0.2);
  if (!strangers.includes(name)) strangers.push(name);
  return colourOf(strangers.indexOf(name) + 20.2);
}

// Whose labels these are. A lone animal's, and the whole group's, have no track.
export function owners() {
  const isOfAll = state.track === null || facts.loneTrack !== null;
  return isOfAll ? [{ track: null, start: 0, stop: Infinity }] : piecesOf(state.track);
}

// Each has its `row` as it is stored, and the part of that which belongs to the chosen animal.
export function shownLabels() {
  const starts = labels.starts.rows.map((row) => ({ row, start: row.frame, stop: row.frame + 1, isStart: true }));
  const every = [...labels.bouts.rows.map((row) => ({ row, start: row.start, stop: row.stop })), ...starts];
  return owners().flatMap((piece) =>
    every
      .filter(({ row, start, stop }) => row.track === piece.track && start < piece.stop && stop > piece.start)
      .map((own) => ({ ...own, behavior: own.row.behavior, start: Math.max(own.start, piece.start), stop: Math.min(own.stop, piece.stop) })),
  );
}
