// A pose's orientation, as angles for sliders and as turns by the mouse.

import { Euler, MathUtils, Quaternion, Vector3 } from "three";
import { facts } from "./state.js";

const level = new Quaternion(...facts.level);
// With y to the left, raising the nose is a negative turn about it.
const AXES = { yaw: ["z", 1], pitch: ["y", -1], bank: ["x", 1] };

const turnOf = ({ qx, qy, qz, qw }) => new Quaternion(qx, qy, qz, qw).normalize();
const withTurn = (pose, { x, y, z, w }) => ({ ...pose, qx: x, qy: y, qz: z, qw: w });
const eulerOf = (pose) => new Euler().setFromQuaternion(turnOf(pose).premultiply(level.clone().invert()), "ZYX");

export const valueOf = (pose, name) => (name in AXES ? AXES[name][1] * MathUtils.radToDeg(eulerOf(pose)[AXES[name][0]]) : pose[name]);

export function withValue(pose, name, value) {
  if (!(name in AXES)) return { ...pose, [name]: value };
  const euler = eulerOf(pose);
  euler[AXES[name][0]] = AXES[name][1] * MathUtils.degToRad(value);
  return withTurn(pose, new Quaternion().setFromEuler(euler).premultiply(level));
}

// As a ball would turn under a finger that moves so far across and down a camera's picture.
export function rolled(pose, camera, across, down) {
  const [right, below] = facts.rotations[camera].map((axis) => new Vector3(...axis));
  const axis = right.multiplyScalar(down).addScaledVector(below, -across);
  if (!axis.length()) return pose;
  return withTurn(pose, turnOf(pose).premultiply(new Quaternion().setFromAxisAngle(axis.clone().normalize(), axis.length())));
}
