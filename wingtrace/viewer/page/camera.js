// One camera's view. The middle of its first pixel is (0, 0), at any zoom.

import { get } from "./api.js";
import { button, contextOf, el, placeOf, slider } from "./dom.js";
import { drawResults } from "./figures.js";
import { oncePerPaint } from "./pacing.js";
import { apart, isSeen, Pen } from "./pen.js";
import { announce, clamp, facts, on, set, state } from "./state.js";

const MOST_SCALE = 64;
const DRAG_PX = 4;

export const pointer = { view: null };

export function aloneButton(node) {
  return button("Enlarge", (event) => {
    event.currentTarget.textContent = node.classList.toggle("alone") ? "Show all" : "Enlarge";
  });
}

export class CameraView {
  width = 0;
  height = 0;
  zoom = 1;
  #picture = null;
  #press = null;

  constructor(index) {
    const { name, size, levels } = facts.cameras[index];
    Object.assign(this, { index, name, size, levels: [...levels] });
    this.fit();
    this.canvas = el("canvas", { "aria-label": name });
    this.note = el("span", { className: "quiet" });
    this.place = el("span", { className: "quiet place" });
    this.node = el("div", { className: "view camera" }, this.canvas);
    const tools = el("div", { className: "tools" }, this.#contrast(), aloneButton(this.node));
    this.node.append(el("div", { className: "caption" }, el("span", {}, name), this.note, this.place, tools));
    this.draw = oncePerPaint(() => this.#draw());
    on("shown track second layers job drawing following", this.draw);
    new ResizeObserver(() => this.measure()).observe(this.node);
    this.#listen();
  }

  measure() {
    const wasHidden = !this.width;
    ({ width: this.width, height: this.height } = this.canvas.getBoundingClientRect());
    if (wasHidden && this.width) announce("results");
    this.draw();
  }

  get drawn() {
    return state.shown.cameras[this.index];
  }

  get scale() {
    return this.zoom * Math.min(this.width / this.size[0], this.height / this.size[1]);
  }

  // By how much a moving picture may be reduced without it showing.
  get shrink() {
    return clamp(Math.floor(1.2 / (this.scale * devicePixelRatio)), 1, 16);
  }

  onScreen([x, y]) {
    const { scale, middle } = this;
    return [(x - middle[0]) * scale + this.width / 2, (y - middle[1]) * scale + this.height / 2];
  }

  inImage([x, y]) {
    const { scale, middle } = this;
    return [(x - this.width / 2) / scale + middle[0], (y - this.height / 2) / scale + middle[1]];
  }

  holds(pixel) {
    return [0, 1].every((axis) => pixel[axis] >= -0.5 && pixel[axis] <= this.size[axis] - 0.5);
  }

  fit() {
    this.zoom = 1;
    this.middle = this.size.map((side) => (side - 1) / 2);
    this.draw?.();
  }

  zoomBy(factor, place = [this.width / 2, this.height / 2]) {
    const pixel = this.inImage(place);
    this.zoom = clamp(this.zoom * factor, 1, Math.max((MOST_SCALE * this.zoom) / this.scale, 1));
    if (this.zoom === 1) this.fit();
    else this.#pin(pixel, place);
  }

  #pin(pixel, place) {
    const now = this.inImage(place);
    this.middle = this.middle.map((own, axis) => clamp(own + pixel[axis] - now[axis], 0, this.size[axis]));
    this.draw();
  }

  show(picture) {
    this.#picture?.close();
    this.#picture = picture;
    this.draw();
  }

  #contrast() {
    const { bounds, hasVideo } = facts.cameras[this.index];
    const change = (levels) => {
      this.levels = levels;
      sliders.forEach((own, end) => own.set(levels[end]));
      announce("results");
    };
    const sliders = ["Black", "White"].map((title, end) => {
      const own = slider(title, [Math.floor(bounds[0]), Math.ceil(bounds[1]), 1], (value) => change(this.levels.with(end, value)));
      own.set(this.levels[end]);
      return own;
    });
    const stretch = async () => this.drawn.index !== null && change(await get("levels", { camera: this.index, index: this.drawn.index }));
    const choices = [button("From this frame", stretch), button("Reset", () => change([...facts.cameras[this.index].levels]))];
    return el("details", { hidden: !hasVideo }, el("summary", {}, "Contrast"), sliders.map((own) => own.node), el("div", { className: "row" }, choices));
  }

  #listen() {
    const { canvas } = this;
    const zoom = (event) => {
      event.preventDefault();
      this.zoomBy(Math.exp(-event.deltaY * (event.deltaMode ? 0.06 : event.ctrlKey ? 0.01 : 0.002)), placeOf(event));
    };
    canvas.addEventListener("wheel", zoom, { passive: false });
    canvas.oncontextmenu = (event) => event.preventDefault();
    canvas.onpointerleave = () => {
      this.place.textContent = "";
      pointer.view = null;
    };
    canvas.onpointerdown = (event) => {
      if (!state.shown) return;
      canvas.setPointerCapture(event.pointerId);
      const place = placeOf(event);
      const pixel = this.inImage(place);
      const drag = event.button === 0 && state.job.grab?.(this, pixel, event);
      this.#press = { place, pixel, drag, isDragging: false };
    };
    canvas.onpointermove = (event) => {
      const [place, press] = [placeOf(event), this.#press];
      pointer.view = this;
      this.place.textContent = this.inImage(place).map((own) => own.toFixed(1)).join(", ");
      if (!press || !(press.isDragging ||= apart(place, press.place) > DRAG_PX)) return;
      if (press.drag) return press.drag(this.inImage(place), false);
      set({ following: false });
      this.#pin(press.pixel, place);
    };
    canvas.onpointerup = (event) => {
      const press = this.#press;
      this.#press = null;
      if (press?.isDragging && press.drag) press.drag(this.inImage(placeOf(event)), true);
      else if (press && !press.isDragging && event.button === 0) state.job.click(this, press.pixel, event);
    };
  }

  #draw() {
    if (!this.width || !state.shown) return;
    const { drawn } = this;
    const followed = state.following && drawn.trails[drawn.tracks.indexOf(state.track)]?.[0];
    if (followed && isSeen(followed) && !this.#press) this.middle = [...followed];
    const context = contextOf(this.canvas, this.width, this.height);
    const area = [...this.onScreen([-0.5, -0.5]), ...this.size.map((side) => side * this.scale)];
    context.fillStyle = "#07090c";
    context.fillRect(0, 0, this.width, this.height);
    context.fillStyle = "#12161c";
    context.imageSmoothingEnabled = this.scale < 3;
    if (this.#picture) context.drawImage(this.#picture, ...area);
    else context.fillRect(...area);
    const pen = new Pen(context, this);
    context.save();
    context.beginPath();
    context.rect(...area);
    context.clip();
    drawResults(pen, drawn);
    context.restore();
    state.job.draw?.(pen, this);
    const own = drawn.frame === state.shown.frame ? "" : `its frame ${drawn.frame}`;
    const note = drawn.index === null ? "no picture" : own;
    if (this.note.textContent !== note) this.note.textContent = note;
  }
}
