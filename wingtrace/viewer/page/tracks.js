// The list of tracks, which the server sorts and hands out a page at a time.

import { get } from "./api.js";
import { button, byId, cells, el, swatch } from "./dom.js";
import { nameOf } from "./figures.js";
import { coalesced } from "./pacing.js";
import { colourOf } from "./pen.js";
import { facts, goTo, on, set, state } from "./state.js";
import { showSpan } from "./timeline.js";

const COLUMNS = {
  track: ["Track", "Its number"],
  start: ["From", "Its first frame"],
  frames: ["Frames", "From its first frame to its last"],
  speed: ["Speed", "The mean, in the unit of the plot"],
  error_px: ["Error", "The mean reprojection error, in pixels"],
  confidence: ["Conf.", "The detector's mean confidence"],
  quality: ["Fit", "The posed body's mean overlap with the silhouette"],
};
const [title, head, body] = [el("h2"), el("tr"), el("tbody")];
const scrolled = el("div", { className: "scrolled" }, el("table", {}, el("thead", {}, head), body));
const poorFirst = el("input", { type: "checkbox", onchange: () => sortBy(poorFirst.checked ? "poor" : "track") });
let order = { by: "track", descending: false };
let listed = [];
let count = 0;
let isStale = true;

function choose({ track, start, frames }, isSecond) {
  if (isSecond && state.track !== null) return set({ second: track === state.track ? null : track });
  set({ track, second: null });
  if (state.frame < start || state.frame >= start + frames) goTo(start);
  if (frames < facts.frames / 8) showSpan(start - frames / 2, start + 1.5 * frames);
}

function textOf(name, row) {
  if (name === "track") return [swatch(colourOf(row.track)), nameOf(row.track)];
  if (row[name] === null) return "";
  const text = row[name].toFixed(name === "start" || name === "frames" || row[name] >= 100 ? 0 : name === "speed" ? 1 : 2);
  return name === "quality" && row.poor_fit > 0.2 ? el("span", { className: "doubt" }, text) : text;
}

function markChosen() {
  listed.forEach(({ track }, index) => {
    body.children[index].setAttribute("aria-selected", track === state.track);
    body.children[index].classList.toggle("second", track === state.second);
  });
}

function heading(name) {
  const sorted = order.by === name ? { "aria-sort": order.descending ? "descending" : "ascending" } : {};
  return el("th", sorted, button(COLUMNS[name][0], () => sortBy(name), { title: COLUMNS[name][1] }));
}

const loadMore = coalesced(async () => {
  const first = isStale ? 0 : listed.length;
  if (!isStale && first >= count) return;
  isStale = false;
  const page = await get("tracks", { ...order, first });
  const names = page.columns.filter((name) => name in COLUMNS && (name !== "confidence" || !page.columns.includes("quality")));
  if (!first) body.replaceChildren();
  [listed, count] = [[...listed.slice(0, first), ...page.rows], page.count];
  title.textContent = `${count.toLocaleString("en")} track${count === 1 ? "" : "s"}`;
  head.replaceChildren(...names.map(heading));
  for (const row of page.rows) {
    body.append(cells(names.map((name) => textOf(name, row)), { "data-track": row.track, onclick: (event) => choose(row, event.shiftKey) }));
  }
  markChosen();
});

function reload() {
  isStale = true;
  return loadMore();
}

function sortBy(by) {
  order = { by, descending: order.by === by && !order.descending };
  poorFirst.checked = by === "poor";
  scrolled.scrollTop = 0;
  reload();
}

export async function chooseNext(direction) {
  const index = listed.findIndex((row) => row.track === state.track) + direction;
  if (index >= listed.length) await loadMore();
  if (listed[index]) choose(listed[index], false);
}

export async function showTracks() {
  byId("tracks").hidden = !facts.hasTracks;
  if (!facts.hasTracks) return;
  byId("tracks").append(el("div", { className: "row" }, title, el("label", {}, poorFirst, " Poor fits first")), scrolled);
  scrolled.onscroll = () => scrolled.scrollTop + 2 * scrolled.clientHeight > scrolled.scrollHeight && loadMore();
  body.onmousedown = (event) => event.shiftKey && event.preventDefault(); // or it would select text
  on("track second", markChosen);
  on("track", () => body.querySelector("[aria-selected=true]")?.scrollIntoView({ block: "nearest" }));
  on("mends estimate", reload);
  await reload();
}
