// Draws `scene` in parallel projection, so that lengths can be compared by eye.
const canvas = document.getElementById("scene");
const pen = canvas.getContext("2d");
const view = { heading: -0.5, tilt: 0.5, zoom: 1 };

const landmarks = [...scene.cameras.map((camera) => camera.position), ...scene.lines.flatMap((l) => l.points)];
const extent = (pick, axis) => landmarks.map((point) => point[axis]).reduce((a, b) => pick(a, b));
const middle = [0, 1, 2].map((axis) => (extent(Math.min, axis) + extent(Math.max, axis)) / 2);
const fromMiddle = (point) => point.map((value, axis) => value - middle[axis]);
const radius = landmarks.reduce((most, point) => Math.max(most, Math.hypot(...fromMiddle(point))), 0);

function onScreen(point) {
  const [x, y, z] = fromMiddle(point);
  const across = x * Math.cos(view.heading) - y * Math.sin(view.heading);
  const away = x * Math.sin(view.heading) + y * Math.cos(view.heading);
  const up = z * Math.cos(view.tilt) + away * Math.sin(view.tilt);
  const scale = (0.55 * view.zoom * Math.min(canvas.clientWidth, canvas.clientHeight)) / radius;
  return [canvas.clientWidth / 2 + scale * across, canvas.clientHeight / 2 - scale * up];
}

function line(points, colour) {
  pen.strokeStyle = colour;
  pen.beginPath();
  points.forEach((point) => pen.lineTo(...onScreen(point)));
  pen.stroke();
}

function label(text, point, colour) {
  const [x, y] = onScreen(point);
  pen.fillStyle = colour;
  pen.fillText(text, x + 6, y - 6);
}

function draw() {
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "13px system-ui, sans-serif";
  pen.fillStyle = "#8a949c";
  scene.dots.forEach((point) => pen.fillRect(...onScreen(point), 2, 2));
  scene.lines.forEach(({ points, colour }) => line(points, colour));
  for (const { name, position, corners } of scene.cameras) {
    line([...corners, corners[0]], "#1d2329");
    corners.forEach((corner) => line([position, corner], "#1d2329"));
    label(name, position, "#1d2329");
  }
  pen.lineWidth = 2;
  ["x", "y", "z"].forEach((name, axis) => {
    const tip = [0, 1, 2].map((other) => (other === axis ? scene.axis : 0));
    line([[0, 0, 0], tip], "#b26b00");
    label(`${name} ${scene.axis} ${scene.unit}`, tip, "#b26b00");
  });
}

canvas.onpointerdown = (event) => canvas.setPointerCapture(event.pointerId);
canvas.onpointermove = (event) => {
  if (!event.buttons) return;
  view.heading += event.movementX / 150;
  view.tilt = Math.max(-Math.PI / 2, Math.min(Math.PI / 2, view.tilt + event.movementY / 150));
  draw();
};
canvas.onwheel = (event) => {
  event.preventDefault();
  view.zoom *= Math.exp(-event.deltaY / 600);
  draw();
};
window.onresize = draw;
draw();
