// The rig and the animals in space.

import * as THREE from "three";
import { get } from "./api.js";
import { aloneButton } from "./camera.js";
import { button, el } from "./dom.js";
import { coalesced, pause } from "./pacing.js";
import { colourOf, isSeen, POOR, TRUNK, WINGS, wingsOf } from "./pen.js";
import { facts, on, set, state } from "./state.js";
import { OrbitControls } from "./three/OrbitControls.js";

const FRUSTUM = [1, 2, 3, 4, 1, 0, 2, 3, 0, 4];
const SHARE_OF_TIME = 0.07; // without a graphics card, the scene must not hold up the videos

const vector = (point) => new THREE.Vector3(...point);

// Lines, triangles or dots of many colours, drawn in one go.
class Batch {
  constructor(Kind, material) {
    this.object = Object.assign(new Kind(new THREE.BufferGeometry(), material), { frustumCulled: false });
    this.clear();
  }

  clear() {
    Object.assign(this, { position: [], color: [] });
  }

  add(points, colour, brightness = 1) {
    if (!points.every(isSeen)) return;
    for (const point of points) {
      this.position.push(...point);
      this.color.push(colour.r * brightness, colour.g * brightness, colour.b * brightness);
    }
  }

  path(points, colour, brightness) {
    for (let index = 1; index < points.length; index++) this.add([points[index - 1], points[index]], colour, brightness);
  }

  finish() {
    this.object.geometry.dispose();
    this.object.geometry = new THREE.BufferGeometry();
    for (const name of ["position", "color"]) this.object.geometry.setAttribute(name, new THREE.Float32BufferAttribute(this[name], 3));
    this.clear();
  }
}

const tint = (css) => new THREE.Color(css);
const lines = () => new Batch(THREE.LineSegments, new THREE.LineBasicMaterial({ vertexColors: true, depthTest: false }));

export class SceneView {
  constructor(node) {
    this.node = node;
    this.renderer = new THREE.WebGLRenderer({ antialias: true });
    this.renderer.setPixelRatio(devicePixelRatio);
    this.level = new THREE.Quaternion(...facts.level);
    this.eye = new THREE.PerspectiveCamera(40);
    this.eye.up.set(0, 0, 1).applyQuaternion(this.level);
    this.controls = new OrbitControls(this.eye, this.renderer.domElement);
    [this.fixed, this.moving] = [lines(), lines()];
    this.skins = new Batch(THREE.Mesh, new THREE.MeshBasicMaterial({ vertexColors: true, side: THREE.DoubleSide }));
    this.dots = new Batch(THREE.Points, new THREE.PointsMaterial({ vertexColors: true, size: 4, sizeAttenuation: false }));
    this.scene = new THREE.Scene().add(...[this.fixed, this.moving, this.skins, this.dots].map((batch) => batch.object));
    this.fixed.object.renderOrder = -1;
    this.scene.background = tint("#0b0e13");
    this.note = el("span", { className: "quiet" });
    const tools = el("div", { className: "tools" }, button("Reset", () => this.fit()), aloneButton(node));
    node.append(this.renderer.domElement, el("div", { className: "caption" }, el("span", {}, "3D"), this.note, tools));
    this.draw = coalesced(() => this.#draw());
    this.controls.addEventListener("change", this.draw);
    new ResizeObserver(this.draw).observe(node);
    on("shown track second layers plots drawing following", this.draw);
    on("following", () => state.following && this.#approach());
    on("mends", () => this.load());
    this.#listen();
  }

  async load() {
    const isFirst = !this.layout;
    this.layout = await get("scene");
    for (const camera of this.layout.cameras) this.fixed.path(FRUSTUM.map((corner) => camera[corner]), tint("#c9d3e0"));
    for (const { track, points } of this.layout.paths) this.fixed.path(points, tint(colourOf(track)), 0.1);
    this.#addFloor();
    this.fixed.finish();
    if (isFirst) this.fit();
    this.draw();
  }

  // All that is shown, in the frame whose z is up.
  #box() {
    const unlevel = this.level.clone().invert();
    const points = [...this.layout.points, ...this.layout.cameras.flat()];
    return new THREE.Box3().setFromPoints(points.map((point) => vector(point).applyQuaternion(unlevel)));
  }

  #addFloor() {
    const { min, max } = this.#box();
    const longest = Math.max(max.x - min.x, max.y - min.y);
    const step = [1, 2, 5, 10].map((own) => own * 10 ** Math.floor(Math.log10(longest / 12))).find((own) => longest / own <= 12);
    const ticks = (low, high) => Array.from({ length: Math.ceil(high / step) - Math.floor(low / step) + 1 }, (_, index) => (Math.floor(low / step) + index) * step);
    const [xs, ys] = [ticks(min.x, max.x), ticks(min.y, max.y)];
    const at = (x, y) => new THREE.Vector3(x, y, min.z).applyQuaternion(this.level).toArray();
    for (const x of xs) this.fixed.add([at(x, ys[0]), at(x, ys.at(-1))], tint("#252c38"));
    for (const y of ys) this.fixed.add([at(xs[0], y), at(xs.at(-1), y)], tint("#252c38"));
    this.note.textContent = `grid ${Number(step.toPrecision(1))} ${facts.unit}`;
  }

  fit() {
    if (!this.layout) return;
    const { center, radius } = this.#box().getBoundingSphere(new THREE.Sphere());
    center.z -= 0.15 * radius; // what is near looks large, and would leave the picture
    this.controls.target.copy(center.applyQuaternion(this.level));
    const way = new THREE.Vector3(0.62, -0.66, 0.42).applyQuaternion(this.level);
    this.eye.position.copy(this.controls.target).addScaledVector(way, 2.2 * radius);
    this.controls.update();
  }

  #approach() {
    this.eye.position.sub(this.controls.target).setLength(0.15 * this.layout.reach).add(this.controls.target);
  }

  #listen() {
    const canvas = this.renderer.domElement;
    let pressed = null;
    canvas.addEventListener("pointerdown", (event) => (pressed = event));
    canvas.addEventListener("click", (event) => {
      if (Math.hypot(event.x - pressed.x, event.y - pressed.y) > 4) return;
      const { tracks, trails } = state.shown.space;
      const distances = trails.map(([place]) => {
        const { x, y } = vector(place).project(this.eye);
        return Math.hypot(((x + 1) / 2) * canvas.clientWidth - event.offsetX, ((1 - y) / 2) * canvas.clientHeight - event.offsetY);
      });
      if (Math.min(...distances) < 20) set({ track: tracks[distances.indexOf(Math.min(...distances))] });
    });
  }

  #addBody(outline, isPoor, track) {
    this.moving.path(outline.slice(0, 2), tint(TRUNK));
    this.dots.add([outline[0]], tint(colourOf(track ?? 0)));
    wingsOf(outline).forEach((wing, side) => {
      const colour = tint(isPoor ? POOR : WINGS[side]);
      this.moving.path(wing, colour);
      for (let index = 1; index < wing.length / 2; index++) {
        const [a, b, c, d] = [wing[index - 1], wing[index], wing.at(-1 - index), wing.at(-index)];
        this.skins.add([a, b, c, a, c, d], colour, 0.35);
      }
    });
  }

  #addAnimals({ tracks, trails, keypoints, posed, outlines, poor }) {
    const { job, layers } = state;
    const bodies = layers.bodies && !job.hidesPose ? posed : [];
    tracks.forEach((track, index) => {
      const colour = tint(colourOf(track));
      if (layers.trails) this.moving.path(trails[index], colour);
      if (!bodies.includes(track)) for (const point of keypoints[index]) this.dots.add([point], colour);
      for (const bone of facts.bones) this.moving.path(bone.map((own) => keypoints[index][own]), colour);
    });
    bodies.forEach((track, index) => this.#addBody(outlines[index], poor[index], track));
    if (job.outline?.()) this.#addBody(job.outline(), false, state.track);
    if (state.track !== null) this.moving.path(state.plots.path ?? [], tint(colourOf(state.track)), 0.6);
  }

  async #draw() {
    await new Promise(requestAnimationFrame);
    const { clientWidth: width, clientHeight: height } = this.node;
    if (!width || !this.layout || !state.shown) return;
    const [start, { space }] = [performance.now(), state.shown];
    this.#addAnimals(space);
    for (const batch of [this.moving, this.skins, this.dots]) batch.finish();
    const followed = state.following && space.trails[space.tracks.indexOf(state.track)]?.[0];
    if (followed) {
      this.eye.position.add(vector(followed).sub(this.controls.target));
      this.controls.target.set(...followed);
    }
    const distance = this.eye.position.distanceTo(this.controls.target);
    Object.assign(this.eye, { aspect: width / height, near: distance / 100, far: distance + 20 * this.layout.reach });
    this.eye.updateProjectionMatrix();
    if (!this.renderer.getSize(new THREE.Vector2()).equals({ x: width, y: height })) this.renderer.setSize(width, height, false);
    this.renderer.render(this.scene, this.eye);
    const isMoving = this.drawnFrame !== state.shown.frame;
    this.node.dataset.frame = this.drawnFrame = state.shown.frame;
    if (!isMoving) return;
    const gl = this.renderer.getContext();
    gl.readPixels(0, 0, 1, 1, gl.RGBA, gl.UNSIGNED_BYTE, new Uint8Array(4)); // waits for the drawing
    const taken = performance.now() - start;
    if (taken > 6) await pause(Math.min(taken / SHARE_OF_TIME, 400));
  }
}
