// Labelling bouts and starts by keyboard.

import { button, cells, commands, el, notify, swatch } from "../dom.js";
import { edit, setUnfinished } from "../edits.js";
import { behaviorColour, behaviors, owners, shownLabels, UNSCORED } from "../ethogram.js";
import { nameOf } from "../figures.js";
import { digits } from "../keys.js";
import { nameForm } from "../names.js";
import { announce, facts, goTo, on, state, wantedFrame } from "../state.js";
import { chooseAt } from "./inspect.js";

const MOST_LISTED = 200;
const open = new Map(); // by behaviour: the frame in which its bout began, and whose it is

// A bout takes in those of its kind that it touches.
function saveBout(behavior, start, stop, pieces) {
  return edit("bouts", (rows) => {
    const [remove, add] = [[], []];
    for (const { track, ...piece } of pieces) {
      const own = { start: Math.max(start, piece.start), stop: Math.min(stop, piece.stop) };
      if (own.stop <= own.start) continue;
      const touched = rows.filter((row) => row.behavior === behavior && row.track === track && row.start <= own.stop && row.stop >= own.start);
      const ends = [own, ...touched];
      remove.push(...touched);
      add.push({ behavior, start: Math.min(...ends.map((row) => row.start)), stop: Math.max(...ends.map((row) => row.stop)), track });
    }
    if (!add.length) throw new Error("The chosen animal is not there in these frames.");
    return { remove, add };
  });
}

// The frames that the chosen animal has; a label beyond them would be refused in training.
function piecesInLife() {
  const [first, after] = state.track === null || facts.loneTrack !== null ? [0, facts.frames] : (state.plots.life ?? [0, facts.frames]);
  return owners().map((piece) => ({ ...piece, start: Math.max(piece.start, first), stop: Math.min(piece.stop, after) }));
}

function toggle(behavior) {
  const [begun, frame] = [open.get(behavior), wantedFrame()];
  if (begun) {
    saveBout(behavior, Math.min(begun.first, frame), Math.max(begun.first, frame) + 1, begun.track === state.track ? piecesInLife() : begun.pieces);
    open.delete(behavior);
  } else {
    open.set(behavior, { first: frame, track: state.track, pieces: piecesInLife(), colour: behaviorColour(behavior) });
  }
  refresh();
}

function markStart(behavior) {
  const frame = wantedFrame();
  const piece = piecesInLife().find(({ start, stop }) => start <= frame && frame < stop);
  if (piece) edit("starts", () => ({ add: [{ behavior, frame, track: piece.track }] }));
  else notify("The chosen animal is not there in this frame.");
}

const removeLabel = ({ row, isStart }) => edit(isStart ? "starts" : "bouts", () => ({ remove: [row] }));

function removeHere() {
  const frame = wantedFrame();
  const here = shownLabels().filter(({ start, stop }) => start <= frame && frame < stop);
  if (here.length) removeLabel(here.reduce((one, other) => (other.stop - other.start < one.stop - one.start ? other : one)));
}

function cancel() {
  open.clear();
  refresh();
}

const [whose, kinds, listed] = [el("p", { className: "quiet" }), el("tbody"), el("tbody", { id: "bouts" })];

function kindRow(name, key) {
  const title = [key !== null && el("kbd", {}, key), swatch(behaviorColour(name)), name];
  const bout = button(open.has(name) ? "End" : "Begin", () => toggle(name), { "aria-pressed": open.has(name) });
  return cells([title, bout, name !== UNSCORED && button("Start here", () => markStart(name))]);
}

function labelRow(label) {
  const { behavior, start, stop, isStart } = label;
  const drop = (event) => {
    event.stopPropagation();
    removeLabel(label);
  };
  const when = isStart ? `starts at ${start}` : `${start} to ${stop - 1}`;
  return cells([[swatch(behaviorColour(behavior)), behavior], when, button("×", drop, { "aria-label": "Remove" })], { onclick: () => goTo(start) });
}

function refresh() {
  setUnfinished(open.size ? `A bout of ${[...open.keys()].join(", ")} is open` : null);
  if (state.job !== behaviorJob) return;
  const isGroup = state.track === null && facts.hasTracks;
  whose.textContent = isGroup ? "For the whole group. Click an animal to label it alone." : facts.hasTracks && facts.loneTrack === null ? `For track ${nameOf(state.track)}.` : "";
  kinds.replaceChildren(...behaviors().map((name, index) => kindRow(name, index < 9 ? index + 1 : null)), kindRow(UNSCORED, 0));
  const nearest = shownLabels().sort((one, other) => Math.abs(one.start - state.frame) - Math.abs(other.start - state.frame));
  listed.replaceChildren(...nearest.slice(0, MOST_LISTED).sort((one, other) => one.start - other.start).map(labelRow));
  announce("drawing");
}

function pressed(index, event) {
  const name = behaviors()[index];
  if (name !== undefined && !event.repeat) (event.shiftKey ? markStart : toggle)(name);
}

const advice = el("p", { className: "quiet" }, "Training takes a bare frame for one without any behaviour. Mark what you have not looked at as unscored.");

export const behaviorJob = {
  name: "behavior",
  title: "Behaviour",
  key: "b",
  panel: el("div", {}, el("h2", {}, "Label behaviour"), whose, el("table", {}, kinds), nameForm("behavior", "New behaviours, with commas"), el("div", { className: "short" }, el("table", {}, listed)), advice, commands(facts.commands.bouts)),
  click: chooseAt,
  lanes: behaviors,
  underWay: () => [...open.values()],
  shortcuts: [
    ["1–9", "Begin a bout; again at its last frame", digits(9, pressed)],
    ["Shift+1–9", "Mark a start"],
    ["0", "Begin or end an unscored stretch", { 0: (event) => event.repeat || toggle(UNSCORED) }],
    ["Delete", "Remove the label at this frame", { Delete: removeHere, Backspace: removeHere }],
    ["Esc", "Drop the open bouts", { Escape: cancel }],
  ],
};

on("job track bouts starts names mends", refresh);
