// Labelling landmarks and the ends of a wand. A click belongs to its camera's own frame.

import { send } from "../api.js";
import { pointer } from "../camera.js";
import { button, cells, commands, el, headings, notify, swatch } from "../dom.js";
import { edit } from "../edits.js";
import { trackAt } from "../figures.js";
import { digits } from "../keys.js";
import { nameForm, namesOf } from "../names.js";
import { coalesced } from "../pacing.js";
import { apart, colourOf, isSeen } from "../pen.js";
import { announce, facts, goToNext, labels, on, set, state } from "../state.js";

const GRAB_PX = 9;
const DOUBTFUL_PX = 3;
const cameras = facts.cameras.map((_, index) => index);
const pending = new Set(); // rows on their way to the disk
let kind = "points";
let current = 0;
let keypoints = [];
let here = []; // by camera, the stored rows of the frame that is shown, by keypoint
let guides = null;
let dragged = null;

const isActive = () => state.job === pointsJob && state.shown !== null;
const rounded = (value) => Math.round(1000 * value) / 1000;
const canLabel = (camera) => state.shown.cameras[camera].index !== null;

function labelOf(camera, keypoint) {
  if (dragged?.camera === camera && dragged.keypoint === keypoint) return dragged.pixel;
  const row = here[camera]?.get(keypoint);
  return row && row.x !== null ? [row.x, row.y] : null;
}

// A model's prediction: of the chosen animal, of the only one, or from `landmarks suggest`.
function guessOf(camera, keypoint) {
  const drawn = state.shown.cameras[camera];
  const track = state.track ?? (drawn.tracks.length === 1 ? drawn.tracks[0] : null);
  const options = [
    Object.hasOwn(drawn.guesses, keypoint) && drawn.guesses[keypoint],
    drawn.keypoints[drawn.tracks.indexOf(track)]?.[facts.keypoints.indexOf(keypoint)],
    drawn.outlines[drawn.posed.indexOf(track)]?.[facts.bodyKeypoints.indexOf(keypoint)],
  ];
  const isInside = (pixel) => facts.cameras[camera].size.every((side, axis) => Math.abs(pixel[axis] - (side - 1) / 2) <= side / 2);
  return (kind === "points" && !here[camera]?.has(keypoint) && options.find((pixel) => isSeen(pixel) && isInside(pixel))) || null;
}

function rowOf(camera, keypoint, pixel) {
  const [x, y] = pixel ? [rounded(pixel[0]), rounded(pixel[1])] : [null, null];
  return { frame: state.shown.cameras[camera].frame, keypoint, x, y, camera: facts.cameras[camera].name, occluded: Number(!pixel) };
}

function choose(index) {
  current = (index + keypoints.length) % keypoints.length || 0;
  refresh();
}

// Once every camera has the point, it is the next one's turn. That does not wait for the disk.
function save(rows, goesOn = true) {
  const saving = edit(kind, () => ({ add: rows }));
  for (const row of rows) pending.add(row);
  saving.then(() => rows.forEach((row) => pending.delete(row)));
  const has = (camera) => {
    const wanted = rowOf(camera, keypoints[current], null);
    return here[camera].has(wanted.keypoint) || [...pending].some((row) => ["frame", "keypoint", "camera"].every((key) => row[key] === wanted[key]));
  };
  if (goesOn && cameras.filter(canLabel).every(has)) choose(current + 1);
  return saving;
}

function click(view, pixel, event) {
  if (event.shiftKey) set({ track: trackAt(view, pixel) ?? facts.loneTrack });
  else if (!keypoints.length) notify("First add a landmark's name, on the right.");
  else if (view.holds(pixel) && canLabel(view.index)) save([rowOf(view.index, keypoints[current], pixel)]);
}

function grab(view, pixel) {
  const near = keypoints
    .map((keypoint) => ({ keypoint, place: labelOf(view.index, keypoint) ?? guessOf(view.index, keypoint) }))
    .filter(({ place }) => place && apart(place, pixel) * view.scale < GRAB_PX)
    .sort((one, other) => apart(one.place, pixel) - apart(other.place, pixel));
  if (!near.length || !canLabel(view.index)) return null;
  const [{ keypoint, place }, { frame }] = [near[0], view.drawn];
  return async (now, isDone) => {
    const moved = [0, 1].map((axis) => place[axis] + now[axis] - pixel[axis]);
    dragged = { camera: view.index, keypoint, pixel: moved };
    choose(keypoints.indexOf(keypoint));
    if (!isDone) return;
    if (view.holds(moved) && view.drawn.frame === frame) await save([rowOf(view.index, keypoint, moved)], false);
    if (dragged?.pixel === moved) dragged = null;
    refresh();
  };
}

function accept(isEveryPoint) {
  const chosen = isEveryPoint ? keypoints : keypoints.slice(current, current + 1);
  const rows = cameras.filter(canLabel).flatMap((camera) => chosen.filter((own) => guessOf(camera, own)).map((own) => rowOf(camera, own, guessOf(camera, own))));
  if (rows.length) save(rows, !isEveryPoint);
  else notify("There is no prediction to accept. With several animals, Shift-click one first.");
}

// The camera under the pointer, or else all of them.
const aimedAt = () => (keypoints.length ? (pointer.view ? [pointer.view.index] : cameras).filter(canLabel) : []);

function markOccluded() {
  const open = aimedAt().filter((camera) => pointer.view || !here[camera].has(keypoints[current]));
  save(open.map((camera) => rowOf(camera, keypoints[current], null)));
}

function remove() {
  const rows = aimedAt().map((camera) => here[camera].get(keypoints[current])).filter(Boolean);
  edit(kind, () => ({ remove: rows }));
}

function labelledFrames() {
  const common = ({ camera, frame }) => {
    const own = facts.cameras.find(({ name }) => name === camera);
    return own ? Math.round((frame - own.offset) / own.rate) : -1;
  };
  return [...new Set(labels[kind].rows.map(common))].filter((frame) => frame >= 0);
}

const residualOf = (camera, index) => (guides?.frame === state.shown.frame ? guides.residuals[camera][index] : NaN);

function draw(pen, { index: camera }) {
  const fresh = guides?.frame === state.shown.frame ? guides : null;
  for (const curve of fresh?.current === current ? fresh.curves[camera] : []) pen.line(curve, colourOf(current), { alpha: 0.8, width: 1 });
  keypoints.forEach((keypoint, index) => {
    const [colour, label, residual] = [colourOf(index), labelOf(camera, keypoint), residualOf(camera, index)];
    pen.ring(guessOf(camera, keypoint), 6, colour, { dashed: true });
    if (!label && index === current) pen.text(guessOf(camera, keypoint), `${keypoint}?`, colour);
    pen.ring(fresh?.predicted[camera][index], label ? 1.5 : 7, "#fff", { alpha: 0.85 });
    pen.cross(label, colour, { width: index === current ? 2.2 : 1.25 });
    pen.text(label, Number.isFinite(residual) ? `${keypoint} ${residual.toFixed(1)} px` : keypoint, colour);
  });
}

const [kinds, table, progress, next] = [el("div", { className: "row" }), el("table", { id: "keypoints" }), el("p", { className: "quiet" }), el("div")];
const form = nameForm("keypoint", "New landmarks, with commas");

function stateOf(camera, keypoint, index) {
  const [row, residual] = [here[camera].get(keypoint), residualOf(camera, index)];
  if (!row || row.x === null) return el("span", { className: "quiet" }, row ? "occluded" : "·");
  return Number.isFinite(residual) ? el("span", { className: residual > DOUBTFUL_PX ? "doubt" : "" }, `${residual.toFixed(1)} px`) : "✓";
}

function showTable() {
  const rows = keypoints.map((keypoint, index) => {
    const name = [index < 9 && el("kbd", {}, index + 1), swatch(colourOf(index)), keypoint];
    return cells([name, ...cameras.map((camera) => stateOf(camera, keypoint, index))], { "aria-selected": index === current, onclick: () => choose(index) });
  });
  table.replaceChildren(headings(["Point", ...facts.cameras.map(({ name }) => name.slice(-8))]), el("tbody", {}, rows));
  announce("drawing");
}

const askForGuides = coalesced(async () => {
  const asked = { frame: state.shown.frame, current };
  const pixels = cameras.map((camera) => keypoints.map((keypoint) => labelOf(camera, keypoint) ?? [null, null]));
  const isAny = facts.hasRig && pixels.flat().some(isSeen);
  guides = isAny ? { ...(await send("guides", { pixels, current })), ...asked } : null;
  showTable();
});

function refresh() {
  if (!isActive()) return;
  here = facts.cameras.map(({ name }, camera) => {
    const { frame } = state.shown.cameras[camera];
    return new Map(labels[kind].rows.filter((row) => row.frame === frame && row.camera === name).map((row) => [row.keypoint, row]));
  });
  showTable();
  askForGuides();
}

function showKind(chosen) {
  [kind, guides] = [chosen, chosen === kind ? guides : null];
  keypoints = kind === "wand" ? ["end1", "end2"] : namesOf("keypoint", labels.points.rows);
  current = Math.min(current, Math.max(keypoints.length - 1, 0));
  const titles = Object.entries({ points: "Landmarks", wand: "Wand" });
  const change = (own) => () => {
    current = 0;
    showKind(own);
    announce("names");
  };
  kinds.replaceChildren(...titles.map(([own, title]) => button(title, change(own), { "aria-pressed": own === kind })));
  const done = new Set(labelledFrames());
  progress.textContent = `Frames labelled: ${done.size}, with ${facts.suggested.filter((frame) => done.has(frame)).length} of the ${facts.suggested.length} suggested`;
  form.hidden = kind === "wand";
  if (next.dataset.kind !== kind) next.replaceChildren(commands(facts.commands[kind]));
  next.dataset.kind = kind;
  refresh();
}

function goAmong(frames, event) {
  goToNext(frames, event.shiftKey ? -1 : 1);
  choose(0);
}

const actions = [button("Accept", () => accept(true), { title: "Every prediction in this frame" }), button("Next suggested", (event) => goAmong(facts.suggested, event))];

export const pointsJob = {
  name: "points",
  title: "Points",
  key: "p",
  panel: el("div", {}, el("h2", {}, "Label points"), kinds, el("div", { className: "wide" }, table), form, el("div", { className: "row" }, actions), progress, next),
  hidesPose: true,
  hidesKeypoints: true,
  click,
  grab,
  draw,
  marks: () => [{ frames: facts.suggested, colour: "#566174" }, { frames: labelledFrames(), colour: "#6fd68a" }],
  shortcuts: [
    ["Click", "Place the point; drag one to move it"],
    ["1–9 ↑ ↓", "Choose the point", { ...digits(9, (index) => index < keypoints.length && choose(index)), ArrowUp: () => choose(current - 1), ArrowDown: () => choose(current + 1) }],
    ["A", "Accept its prediction; with Shift, all", { a: (event) => accept(event.shiftKey) }],
    ["X", "Occluded, in the view pointed at", { x: markOccluded }],
    ["Delete", "Remove it, in the view pointed at", { Delete: remove, Backspace: remove }],
    ["N", "Next suggested frame; Shift goes back", { n: (event) => goAmong(facts.suggested, event) }],
    ["L", "Next labelled frame", { l: (event) => goAmong(labelledFrames(), event) }],
  ],
};

on("shown", refresh);
on("job points wand names", () => showKind(kind));
