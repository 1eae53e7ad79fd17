// Labelling pose: turning the body and bending its wings until it matches the views.

import { get, send } from "../api.js";
import { button, cells, el, headings, slider } from "../dom.js";
import { edit } from "../edits.js";
import { machineTrack, mendedTrack } from "../numbering.js";
import { coalesced } from "../pacing.js";
import { apart } from "../pen.js";
import { announce, clamp, facts, goTo, goToNext, labels, on, set, state } from "../state.js";
import { rolled, valueOf, withValue } from "../turns.js";
import { chooseAt } from "./inspect.js";

const SIZE = facts.hasRig ? "wingspan_m" : "span_px";
const CONTROLS = {
  yaw: ["Yaw", [-180, 180, 1]],
  pitch: ["Pitch", [-89, 89, 1]],
  bank: ["Bank", [-180, 180, 1]],
  shoulder_deg: ["Shoulder", [-90, 90, 1]],
  wrist_deg: ["Wrist", [-90, 90, 1]],
  fold: ["Fold", [0, 1, 0.01]],
  sweep_deg: ["Sweep", [-45, 45, 1]],
  asymmetry_deg: ["Asymmetry", [-45, 45, 1]],
  size: ["Size", [0.3, 3, 0.01]],
};
const DIFFERENCES = ["orientation_deg", "shoulder_deg", "wrist_deg"];
let starts = null; // the frame and the machine's track, with its neutral pose and its estimate
let pose = null;
let looks = null;
let move = null; // a drag that the server has yet to work out
let lastMoved = null;
let unsaved = 0;

const isActive = () => state.job === poseJob && state.shown !== null;
const isCurrent = () => isActive() && starts?.frame === state.shown.frame && starts.chosen === state.track && pose !== null;
const storedRow = () => labels.pose.rows.find((row) => row.frame === starts?.frame && row.track === starts.track);

const look = coalesced(async () => {
  const [asked, own, dragged] = [starts, pose, move];
  move = null;
  if (!own) return;
  const found = await send("body", { pose: own, frame: asked?.frame, ...dragged });
  if (asked !== starts) return;
  if (dragged) pose = { ...pose, x: found.pose.x, y: found.pose.y, z: found.pose.z };
  looks = found;
  announce("drawing");
});

function showPose(next) {
  pose = next;
  for (const [name, own] of Object.entries(sliders)) {
    own.input.disabled = !pose;
    if (pose) own.set(name === "size" ? pose[SIZE] / starts.neutral[SIZE] : valueOf(pose, name));
  }
  return look();
}

async function save() {
  const row = { ...pose, frame: starts.frame, track: starts.track };
  unsaved += 1;
  await edit("pose", () => ({ add: [row] }));
  unsaved -= 1;
  refresh();
}

function change(next, isDone = true) {
  if (!isCurrent()) return;
  showPose(next());
  if (isDone) save();
}

const sliders = Object.fromEntries(
  Object.entries(CONTROLS).map(([name, [title, range]]) => {
    const changed = (value) => (name === "size" ? { ...pose, [SIZE]: value * starts.neutral[SIZE] } : withValue(pose, name, value));
    return [name, slider(title, range, (value, isDone) => change(() => changed(value), isDone))];
  }),
);

function nudges(name, less, more) {
  const [low, high] = CONTROLS[name][1];
  const nudge = (direction) => (event) =>
    change(() => {
      const value = valueOf(pose, name) + direction * (event.shiftKey ? 1 : 5);
      return withValue(pose, name, high === 180 ? value : clamp(value, low, high));
    });
  return { [less]: nudge(-1), [more]: nudge(1) };
}

function grab(view, pixel, event) {
  const outline = isCurrent() && looks?.cameras[view.index];
  if (!outline) return null;
  const middle = [...looks.middles[view.index]];
  const reach = Math.max(...outline.map((point) => apart(point, middle)), 12 / view.scale);
  const [first, asked] = [pose, starts];
  if (event.shiftKey) return (now, isDone) => asked === starts && change(() => rolled(first, view.index, (now[0] - pixel[0]) / reach, (now[1] - pixel[1]) / reach), isDone);
  if (!(apart(pixel, middle) < reach)) return null;
  return (now, isDone) => asked === starts && moveTo(view, middle.map((own, axis) => own + now[axis] - pixel[axis]), isDone);
}

// After a move in one view, a move in another keeps it where it was in the first.
async function moveTo(view, pixel, isDone) {
  const asked = starts;
  if (lastMoved?.camera !== view.index) lastMoved = { camera: view.index, held: lastMoved?.camera ?? null };
  move = { ...lastMoved, pixel };
  await look();
  if (isDone && asked === starts) save();
}

function click(view, pixel, event) {
  if (facts.hasTracks) chooseAt(view, pixel, event);
  else if (isCurrent() && looks?.cameras[view.index]) moveTo(view, pixel, true);
}

const [status, compared] = [el("p", { id: "pose-status", className: "quiet" }), el("table", { id: "differences" })];
const fromEstimate = button("Take the estimate", () => change(() => starts.estimate));
const flatten = button("Level", () => change(() => starts.neutral), { title: "Level flight with flat wings" });
const remove = () => isCurrent() && storedRow() && edit("pose", () => ({ remove: [storedRow()] }));
const removal = button("Remove", remove);

const refresh = coalesced(async () => {
  if (!isActive() || unsaved) return;
  const [{ frame }, chosen] = [state.shown, state.track];
  const isThere = state.shown.cameras.some((drawn) => drawn.tracks.includes(chosen));
  const track = facts.hasTracks ? (isThere ? machineTrack(chosen, frame) : undefined) : 0;
  if (starts?.frame !== frame || starts.track !== track || starts.chosen !== chosen) {
    [pose, looks, lastMoved, move] = [null, null, null, null];
    starts = { frame, track, chosen, ...(track === undefined ? {} : await get("poses", { frame, track })) };
  }
  if (unsaved) return;
  await showPose(storedRow() ?? starts.neutral ?? null);
  status.textContent = !pose ? "Click an animal to pose it." : storedRow() ? "This frame is labelled." : "Not labelled yet; any change saves it.";
  [fromEstimate.disabled, flatten.disabled, removal.disabled] = [!starts.estimate, !pose, !storedRow()];
  announce("drawing");
});

const compare = coalesced(async () => {
  const rows = state.job === poseJob && labels.pose.rows.length ? await get("differences") : [];
  const degrees = (valueIn) => DIFFERENCES.map((name) => `${valueIn(name).toFixed(0)}°`);
  const mean = cells([`Mean of ${rows.length}`, ...degrees((name) => rows.reduce((sum, row) => sum + row[name], 0) / rows.length)]);
  const each = rows.map((row) => {
    const track = mendedTrack(row.track, row.frame);
    const onclick = () => {
      set({ track });
      goTo(row.frame);
    };
    return cells([`${track ?? "deleted"} at ${row.frame}`, ...degrees((name) => row[name])], { onclick });
  });
  compared.replaceChildren(...(rows.length ? [headings(["From the estimate", "Turn", "Shoulder", "Wrist"]), el("tbody", {}, mean, each)] : []));
});

const labelledFrames = () => labels.pose.rows.filter((row) => state.track === null || mendedTrack(row.track, row.frame) === state.track).map((row) => row.frame);

export const poseJob = {
  name: "pose",
  title: "Pose",
  key: "o",
  panel: el("div", {}, el("h2", {}, "Label pose"), status, Object.values(sliders).map((own) => own.node), el("div", { className: "row" }, flatten, fromEstimate, removal), el("div", { className: "short" }, compared)),
  hidesPose: true,
  click,
  grab,
  draw: (pen, view) => isCurrent() && looks?.cameras[view.index] && pen.body(looks.cameras[view.index], { fill: 0.15 }),
  outline: () => isCurrent() && looks?.space,
  marks: () => [{ frames: labelledFrames(), colour: "#6fd68a" }],
  shortcuts: [
    ["Drag", "Move the body; with Shift, turn it"],
    ["Q E", "Yaw by 5°; with Shift, by 1°", nudges("yaw", "e", "q")],
    ["W S, A D", "Pitch, and bank", { ...nudges("pitch", "s", "w"), ...nudges("bank", "a", "d") }],
    ["R F, T G", "Shoulder, and wrist", { ...nudges("shoulder_deg", "f", "r"), ...nudges("wrist_deg", "g", "t") }],
    ["Delete", "Remove this label", { Delete: remove, Backspace: remove }],
    ["L", "Next labelled frame", { l: (event) => goToNext(labelledFrames(), event.shiftKey ? -1 : 1) }],
  ],
};

on("job shown track pose", refresh);
on("job pose mends", compare);
