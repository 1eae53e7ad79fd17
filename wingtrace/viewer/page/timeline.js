// Plots and behaviours against time. Hovering shows a frame, and clicking goes to it.

import { get } from "./api.js";
import { byId, contextOf, placeOf } from "./dom.js";
import { behaviorColour, shownLabels } from "./ethogram.js";
import { coalesced, oncePerPaint } from "./pacing.js";
import { colourOf } from "./pen.js";
import { clamp, facts, goTo, on, set, state } from "./state.js";

const [GUTTER, AXIS, PLOT, LANE, MOST_LANES] = [132, 24, 44, 17, 12];
const [TEXT, QUIET, LINE] = ["#dde3ec", "#8f9bad", "#2e3542"];
const canvas = byId("timeline");
const backdrop = document.createElement("canvas");
let [start, stop, width, height] = [0, facts.frames, 0, 0];
let isStale = true;
let readouts = [];

const xOf = (frame) => GUTTER + ((frame - start) / (stop - start)) * (width - GUTTER - 10);
const frameAt = (x) => start + ((x - GUTTER) / (width - GUTTER - 10)) * (stop - start);
const brief = (value) => String(Number(value.toPrecision(3)));

function write(context, text, x, y, fillStyle, textAlign = "left") {
  Object.assign(context, { fillStyle, textAlign, font: "11px system-ui, sans-serif" });
  context.fillText(text, x, y, x < GUTTER ? GUTTER - 16 : undefined);
}

function bar(context, colour, first, after, top, size) {
  const [left, right] = [first, after].map((frame) => clamp(xOf(frame), GUTTER, width - 10));
  context.fillStyle = colour;
  if (after > start && first < stop) context.fillRect(left, top, Math.max(right - left, 2), size);
}

function drawAxis(context) {
  const rough = ((stop - start) * 90) / (width - GUTTER);
  const step = Math.max([1, 2, 5, 10].map((own) => own * 10 ** Math.floor(Math.log10(rough))).find((own) => own >= rough), 1);
  write(context, "Frame", 10, 13, QUIET);
  for (let frame = Math.ceil(start / step) * step; frame < stop; frame += step) {
    context.fillStyle = "#20252f";
    context.fillRect(xOf(frame + 0.5), AXIS - 6, 1, height);
    write(context, frame, xOf(frame + 0.5), 13, QUIET, "center");
  }
  if (state.plots.life) bar(context, colourOf(state.track), ...state.plots.life, AXIS - 3, 2);
  for (const { frames, colour } of state.job.marks?.() ?? []) {
    for (const frame of frames) bar(context, colour, frame + 0.45, frame + 0.55, AXIS - 8, 6);
  }
}

function drawPlot(context, title, lines, top) {
  const values = lines.flatMap((line) => [...line.values]).filter(Number.isFinite);
  const [low, high] = [Math.min, Math.max].map((extreme) => values.reduce((one, other) => extreme(one, other), values[0] ?? 0));
  const yOf = (value) => top + PLOT - 5 - (high > low ? (value - low) / (high - low) : 0.5) * (PLOT - 10);
  write(context, title, 10, top + 18, TEXT);
  write(context, `${brief(low)} to ${brief(high)}`, 10, top + 33, QUIET);
  context.save();
  context.beginPath();
  context.rect(GUTTER, top, width - GUTTER - 10, PLOT);
  context.clip();
  const coloured = lines.map((line, index) => ({ ...line, colour: title === "Scores" ? behaviorColour(line.name) : colourOf(index + 0.93) }));
  for (const { frames, values, step, colour } of coloured) {
    context.beginPath();
    frames.forEach((frame, index) => {
      const goesOn = index && frame - frames[index - 1] <= 2 * step + 3 && Number.isFinite(values[index - 1]);
      context[goesOn ? "lineTo" : "moveTo"](xOf(frame + 0.5), yOf(values[index]));
    });
    Object.assign(context, { strokeStyle: colour, lineWidth: 1.3, lineJoin: "round" }).stroke();
  }
  context.restore();
  readouts.push({ top, lines: coloured });
}

// Labels fill a lane's upper part, and the machine's bouts run under them.
function drawLane(context, name, labelled, top) {
  const colour = behaviorColour(name);
  write(context, name, 10, top + 12, colour);
  for (const bout of labelled.filter((own) => own.behavior === name)) {
    if (bout.isStart) bar(context, TEXT, bout.start + 0.4, bout.start + 0.6, top + 1, LANE - 2);
    else bar(context, colour, bout.start, bout.stop, top + 2, 9);
  }
  context.globalAlpha = 0.55;
  for (const bout of state.plots.bouts.filter((own) => own.behavior === name)) bar(context, colour, bout.start, bout.stop, top + 12, 3);
  context.globalAlpha = 1;
}

function drawBackdrop() {
  const labelled = shownLabels();
  const used = [...labelled, ...state.plots.bouts].map((bout) => bout.behavior);
  const lanes = [...new Set([...(state.job.lanes?.() ?? []), ...used])].slice(0, MOST_LANES);
  const titles = [...new Set(state.plots.lines.map((line) => line.plot))];
  // It never shrinks, since the videos would jump each time that another animal is chosen.
  height = Math.max(AXIS + PLOT * Math.max(titles.length, facts.hasTracks * (1 + facts.hasRig + facts.hasPose)) + LANE * lanes.length + 6, height);
  canvas.style.height = `${height}px`;
  const context = contextOf(backdrop, width, height);
  context.fillStyle = "#171b22";
  context.fillRect(0, 0, width, height);
  readouts = [];
  drawAxis(context);
  titles.forEach((title, index) => {
    context.fillStyle = LINE;
    context.fillRect(0, AXIS + PLOT * (index + 1), width, 1);
    drawPlot(context, title, state.plots.lines.filter((line) => line.plot === title), AXIS + PLOT * index);
  });
  lanes.forEach((name, index) => drawLane(context, name, labelled, AXIS + PLOT * titles.length + LANE * index + 3));
  isStale = false;
}

function drawReadout(context, { top, lines }, frame) {
  let right = width - 14;
  for (const { name, frames, values, step, colour } of lines.toReversed()) {
    const value = step > 2 ? NaN : values[frames.indexOf(frame)];
    const text = `${name} ${Number.isFinite(value) ? brief(value) : ""}`.trim();
    const size = context.measureText(text).width;
    context.fillStyle = "#171b22d0";
    context.fillRect(right - size - 3, top + 3, text ? size + 6 : 0, 14);
    write(context, text, right, top + 14, colour, "right");
    right -= size + 12;
  }
}

const draw = oncePerPaint(() => {
  if (!width) return;
  if (isStale) drawBackdrop();
  const context = contextOf(canvas, width, height);
  context.drawImage(backdrop, 0, 0, width, height);
  for (const { colour, first } of state.job.underWay?.() ?? []) {
    bar(context, colour, Math.min(first, state.frame), Math.max(first, state.frame) + 1, AXIS - 7, 7);
  }
  for (const [frame, colour] of [[state.peeked, QUIET], [state.frame, "#fff"]]) {
    context.fillStyle = colour;
    if (frame !== null && frame >= start && frame < stop) context.fillRect(xOf(frame + 0.5) - 0.5, AXIS - 8, 1.5, height);
  }
  for (const readout of readouts) drawReadout(context, readout, state.peeked ?? state.frame);
});

function redraw() {
  isStale = true;
  draw();
}

const load = coalesced(async () => {
  const { track } = state;
  const plots = await get("plots", { track, start: Math.floor(start), stop: Math.ceil(stop) });
  if (track === state.track) set({ plots });
});

export function showSpan(first, after) {
  const span = clamp(after - first, Math.min(12, facts.frames), facts.frames);
  start = clamp((first + after - span) / 2, 0, facts.frames - span);
  stop = start + span;
  redraw();
  load();
}

function follow() {
  if (state.frame < start || state.frame >= stop) showSpan(state.frame - 0.2 * (stop - start), state.frame + 0.8 * (stop - start));
  draw();
}

function wheel(event) {
  event.preventDefault();
  const unit = event.deltaMode ? 30 : 1;
  if (event.shiftKey || Math.abs(event.deltaX) > Math.abs(event.deltaY)) {
    const shift = ((event.deltaX || event.deltaY) * unit * (stop - start)) / width;
    return showSpan(start + shift, stop + shift);
  }
  const [pivot, factor] = [frameAt(placeOf(event)[0]), Math.exp(0.002 * unit * event.deltaY)];
  showSpan(pivot + (start - pivot) * factor, pivot + (stop - pivot) * factor);
}

export function showTimeline() {
  canvas.addEventListener("wheel", wheel, { passive: false });
  canvas.onpointermove = canvas.onpointerdown = (event) => {
    const [x] = placeOf(event);
    const frame = clamp(Math.floor(frameAt(x)), Math.floor(start), Math.ceil(stop) - 1);
    if (x < GUTTER) set({ peeked: null });
    else if (event.buttons === 1) goTo(frame);
    else if (!state.playing) set({ peeked: frame });
  };
  canvas.onpointerleave = () => set({ peeked: null });
  canvas.ondblclick = () => showSpan(0, facts.frames);
  new ResizeObserver(() => {
    width = canvas.clientWidth;
    redraw();
  }).observe(canvas);
  on("frame", follow);
  on("peeked drawing", draw);
  on("plots job bouts starts points wand pose names", redraw);
  on("track mends estimate", load);
  return load();
}
