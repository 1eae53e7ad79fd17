// Drawing on a camera's view, in its pixels.

export const WINGS = ["#3c96ff", "#5ae65a"];
export const TRUNK = "#ffdc78";
export const POOR = "#ff4646";

// As in the overlays: steps of the golden ratio keep neighbouring numbers apart.
export const colourOf = (number) => `hsl(${Math.round(360 * ((0.618034 * number) % 1))}, 100%, 69%)`;

export const isSeen = (point) => Number.isFinite(point?.[0]);

export const apart = (one, other) => Math.hypot(one[0] - other[0], one[1] - other[1]);

// An outline is six keypoints, head and tail first, and then the way round each wing.
export function wingsOf(outline) {
  const count = (outline.length - 6) / 2;
  return [outline.slice(6, 6 + count), outline.slice(6 + count)];
}

export class Pen {
  constructor(context, view) {
    Object.assign(this, { context, view });
    Object.assign(context, { lineJoin: "round", font: "12px system-ui, sans-serif" });
  }

  #trace(points) {
    this.context.beginPath();
    let isDown = false;
    for (const point of points) {
      if (isSeen(point)) this.context[isDown ? "lineTo" : "moveTo"](...this.view.onScreen(point));
      isDown = isSeen(point);
    }
  }

  #finish(colour, { width = 1, alpha = 1, fill = 0, dashed = false }) {
    const { context } = this;
    if (fill) Object.assign(context, { fillStyle: colour, globalAlpha: fill }).fill();
    if (dashed) context.setLineDash([3, 4]);
    context.strokeStyle = colour;
    context.lineWidth = width;
    context.globalAlpha = alpha;
    context.stroke();
    if (dashed) context.setLineDash([]);
    context.globalAlpha = 1;
  }

  line(points, colour, style = {}) {
    this.#trace(points);
    this.#finish(colour, style);
  }

  ring(point, radius, colour, style = {}) {
    if (!isSeen(point)) return;
    this.context.beginPath();
    this.context.arc(...this.view.onScreen(point), radius, 0, 2 * Math.PI);
    this.#finish(colour, style);
  }

  // Open in the middle, so that the pixel itself stays visible.
  cross(point, colour, style = {}) {
    if (!isSeen(point)) return;
    const [x, y] = this.view.onScreen(point);
    this.context.beginPath();
    for (const [across, down] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
      this.context.moveTo(x + 3 * across, y + 3 * down);
      this.context.lineTo(x + 9 * across, y + 9 * down);
    }
    this.#finish(colour, style);
  }

  text(point, words, colour, clearance = 10) {
    if (!isSeen(point)) return;
    const [x, y] = this.view.onScreen(point);
    for (const [fillStyle, shift] of [["#000", 1], [colour, 0]]) {
      this.context.fillStyle = fillStyle;
      this.context.fillText(words, x + clearance + shift, y - 0.7 * clearance + shift);
    }
  }

  body(outline, { isPoor = false, fill = 0.3 } = {}) {
    const span = 2 * Math.max(...[1, 3, 5].map((end) => apart(outline[0], outline[end]))) * this.view.scale;
    const width = Math.min(0.04 * span, 4);
    // Hairlines without a filling are much the quickest, and in a small body look the same.
    const isSmall = span < 40;
    wingsOf(outline).forEach((wing, side) => this.line([...wing, wing[0]], isPoor ? POOR : WINGS[side], { fill: isSmall ? 0 : fill }));
    this.line(outline.slice(0, 2), isPoor ? POOR : TRUNK, { width: isSmall ? 1 : width, alpha: 0.85 });
    if (!isSmall) this.ring(outline[0], 0.9 * width, isPoor ? POOR : TRUNK, { fill: 1 });
  }
}
