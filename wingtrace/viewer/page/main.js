// Puts the page together.

import { get } from "./api.js";
import { CameraView, pointer } from "./camera.js";
import { button, byId, el, notify } from "./dom.js";
import { redo, undo } from "./edits.js";
import { showFrames } from "./frames.js";
import { behaviorJob } from "./jobs/behavior.js";
import { inspectJob } from "./jobs/inspect.js";
import { mendJob } from "./jobs/mend.js";
import { pointsJob } from "./jobs/points.js";
import { poseJob } from "./jobs/pose.js";
import { listenToKeys } from "./keys.js";
import { announce, facts, goTo, on, set, state } from "./state.js";
import { showSpan, showTimeline } from "./timeline.js";
import { chooseNext, showTracks } from "./tracks.js";
import { playOrPause, showTransport, step } from "./transport.js";

addEventListener("unhandledrejection", ({ reason }) => {
  set({ playing: false });
  notify(reason.message, "error");
});

const jobs = [inspectJob, pointsJob, behaviorJob, poseJob, mendJob];
const views = facts.cameras.map((_, index) => new CameraView(index));
const space = facts.hasRig ? el("div", { className: "view", id: "scene" }) : null;
let scene = null;

// In as many columns as make the pictures largest.
function arrange() {
  const grid = byId("views");
  const [count, [across, down]] = [grid.children.length, facts.cameras[0].size];
  const scaleWith = (columns) => Math.min(grid.clientWidth / columns / across, grid.clientHeight / Math.ceil(count / columns) / down);
  const best = Array.from({ length: count }, (_, index) => index + 1).reduce((one, other) => (scaleWith(other) > scaleWith(one) ? other : one));
  grid.style.gridTemplateColumns = `repeat(${best}, 1fr)`;
}

async function showScene() {
  const { SceneView } = await import("./scene.js");
  try {
    scene = new SceneView(space);
  } catch {
    return space.append(el("p", { className: "caption quiet" }, "This browser cannot draw in 3D: WebGL is off."));
  }
  await scene.load();
}

function showJobs() {
  const tabs = jobs.map((job) => button([job.title, el("kbd", {}, job.key.toUpperCase())], () => set({ job })));
  byId("jobs").append(...tabs);
  on("job", () => {
    tabs.forEach((tab, index) => tab.setAttribute("aria-pressed", jobs[index] === state.job));
    document.body.dataset.job = state.job.name;
    byId("job").replaceChildren(state.job.panel);
  });
}

function fitAll() {
  set({ following: false });
  for (const view of [...views, scene]) view?.fit();
  showSpan(0, facts.frames);
}

const zoom = (factor) => () => (pointer.view ? [pointer.view] : views).forEach((view) => view.zoomBy(factor));
const stepping = (direction) => (event) => step(direction * (event.shiftKey ? 10 : 1));

on("following", () => state.following && views.forEach((view) => view.zoomBy(Math.max(4 / view.scale, 1))));
listenToKeys(
  [
    ["← →", "Step; with Shift, by ten", { ArrowLeft: stepping(-1), ArrowRight: stepping(1) }],
    ["Space", "Play or pause", { " ": playOrPause }],
    ["Home End", "The first or last frame", { Home: () => goTo(0), End: () => goTo(Infinity) }],
    ["[ ]", "The previous or next track", { "[": () => chooseNext(-1), "]": () => chooseNext(1) }],
    ["C", "Keep the chosen animal centred", { c: () => set({ following: !state.following && state.track !== null }) }],
    ["+ −", "Zoom, as the wheel does; drag to pan", { "+": zoom(1.5), "=": zoom(1.5), "-": zoom(1 / 1.5) }],
    ["Z", "Fit the views and the timeline", { z: fitAll }],
    ["Ctrl+Z", "Undo; with Shift, redo", { "Ctrl+z": (event) => (event.shiftKey ? redo() : undo()), "Ctrl+y": redo }],
    [jobs.map((job) => job.key.toUpperCase()).join(" "), "Change the job", Object.fromEntries(jobs.map((job) => [job.key, () => set({ job })]))],
  ],
  jobs,
);
document.title = `${facts.title} · wingtrace`;
byId("title").textContent = facts.title;
byId("views").append(...views.map((view) => view.node), ...(space ? [space] : []));
new ResizeObserver(arrange).observe(byId("views"));
showJobs();
showTransport();
set({ job: inspectJob });
arrange();
views.forEach((view) => view.measure());
facts.warnings.forEach((text) => notify(text, "warning"));
await Promise.all([showFrames(views), showTimeline(), showTracks()]);
document.body.dataset.ready = "tracks";
await Promise.all([space && showScene(), facts.hasPose && get("posed").then(() => ["results", "estimate"].forEach(announce))]);
document.body.dataset.ready = "all";
