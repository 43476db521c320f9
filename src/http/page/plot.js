// The scatter plot. Points are painted once; what follows the pointer is on a canvas of its own.

import { byId, keyOf } from "./dom.js";

/** @typedef {{id: import("./api.js").Name, x: number, y: number, depth?: number, rank?: number, label?: import("./api.js").Name}} Dot */

const SHADES = 48;
const MARGIN = 18;
const MOST_NAMED_MEDIANS = 30;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(name).trim();

/** @param {number} depth @param {string[]} stops */
function shade(depth, stops) {
  const at = Math.min(Math.floor(depth * 2), 1);
  const channel = (stop, index) => parseInt(stops[stop].slice(1 + 2 * index, 3 + 2 * index), 16);
  return `rgb(${[0, 1, 2].map((index) => channel(at, index) + (depth * 2 - at) * (channel(at + 1, index) - channel(at, index)))})`;
}

/** The range of the values, short of any so wild that the rest would shrink to a dot. @param {Float64Array} values */
function extent(values) {
  const sorted = values.slice().sort();
  const [low, high] = [0.02, 0.98].map((share) => sorted[Math.round(share * (sorted.length - 1))]);
  const slack = high > low ? 2 * (high - low) : Infinity;
  return [Math.max(sorted[0], low - slack), Math.min(sorted.at(-1), high + slack)];
}

export class Plot {
  /** @param {(id: import("./api.js").Name) => void} onSeed */
  constructor(onSeed) {
    /** @type {Dot[]} */
    this.dots = [];
    const marks = byId("marks");
    marks.onpointermove = (event) => this.point(this.nearest(event.offsetX, event.offsetY));
    marks.onpointerleave = () => this.point(-1);
    marks.onclick = (event) => {
      const at = this.nearest(event.offsetX, event.offsetY);
      if (at >= 0) onSeed(this.dots[at].id);
    };
    marks.onkeydown = (event) => {
      if (event.key === "Enter" && this.current >= 0) onSeed(this.dots[this.current].id);
      if (!(event.key in ARROWS)) return;
      event.preventDefault();
      this.point(this.current < 0 ? this.dots.findIndex((dot) => dot.rank === 1) : this.beside(ARROWS[event.key]));
    };
    new ResizeObserver(() => this.paint()).observe(byId("stage"));
    matchMedia("(prefers-color-scheme: dark)").onchange = () => this.paint();
  }

  /** @param {Dot[]} dots @param {string} hint what to say while no point is pointed at */
  show(dots, hint) {
    Object.assign(this, { dots, hint, highlighted: "" });
    this.coordinates = ["x", "y"].map((axis) => Float64Array.from(dots, (dot) => dot[axis]));
    this.extents = this.coordinates.map(extent);
    this.paint();
  }

  /** @param {string} key of a label; empty for all */
  highlight(key) {
    this.highlighted = key;
    this.paint();
  }

  isLit(dot) {
    return dot.depth !== undefined && (!this.highlighted || keyOf(dot.label) === this.highlighted);
  }

  context(id) {
    const canvas = byId(id);
    [canvas.width, canvas.height] = [canvas.clientWidth * devicePixelRatio, canvas.clientHeight * devicePixelRatio];
    const context = canvas.getContext("2d");
    context.scale(devicePixelRatio, devicePixelRatio);
    return context;
  }

  paint() {
    const size = [byId("stage").clientWidth, byId("stage").clientHeight];
    if (!this.dots.length || !size[0]) return;
    [this.xs, this.ys] = this.coordinates.map((values, axis) => {
      const [low, high] = this.extents[axis];
      const share = (value) => (high > low ? Math.min(Math.max((value - low) / (high - low), 0), 1) : 0.5);
      return values.map((value) => MARGIN + (axis ? 1 - share(value) : share(value)) * (size[axis] - 2 * MARGIN));
    });

    // One pass per shade, the deepest last, so that they lie on top.
    const layers = Array.from({ length: SHADES + 1 }, () => []);
    this.dots.forEach((dot, at) => layers[this.isLit(dot) ? Math.max(1, Math.ceil(dot.depth * SHADES)) : 0].push(at));
    const context = this.context("plot");
    const stops = [0, 1, 2].map((stop) => colour(`--depth-${stop}`));
    const radius = Math.min(Math.max(130 / Math.sqrt(this.dots.length), 0.8), 5);
    layers.forEach((layer, index) => {
      context.fillStyle = index ? shade((index - 0.5) / SHADES, stops) : colour("--line");
      for (const at of layer) {
        if (radius < 1.5) context.fillRect(this.xs[at] - radius, this.ys[at] - radius, 2 * radius, 2 * radius);
        else context.fill(this.circle(at, radius));
      }
    });
    this.markMedians(context);
    this.point(-1);
  }

  circle(at, radius) {
    const path = new Path2D();
    path.arc(this.xs[at], this.ys[at], radius, 0, 2 * Math.PI);
    return path;
  }

  ring(context, at) {
    for (const [width, name] of [[5, "--card"], [2, "--ink"]]) {
      Object.assign(context, { lineWidth: width, strokeStyle: colour(name) });
      context.stroke(this.circle(at, 7));
    }
  }

  markMedians(context) {
    const medians = [...this.dots.keys()].filter((at) => this.dots[at].rank === 1 && this.isLit(this.dots[at]));
    medians.forEach((at) => this.ring(context, at));
    Object.assign(context, { font: "bold 14px system-ui, sans-serif", lineWidth: 4, lineJoin: "round", strokeStyle: colour("--card"), fillStyle: colour("--ink") });
    for (const at of medians.length <= MOST_NAMED_MEDIANS ? medians : []) {
      const name = String(this.dots[at].label ?? "").slice(0, 24);
      const x = Math.min(this.xs[at] + 11, context.canvas.clientWidth - context.measureText(name).width);
      context.strokeText(name, x, this.ys[at] - 6);
      context.fillText(name, x, this.ys[at] - 6);
    }
  }

  /** The point with the least `cost` of its offset from (x, y); -1 if none has a finite one. */
  best(x, y, cost) {
    let [found, least] = [-1, Infinity];
    for (let at = 0; at < this.dots.length; at++) {
      const value = cost(this.xs[at] - x, this.ys[at] - y);
      if (value < least && (!this.highlighted || this.isLit(this.dots[at]))) [found, least] = [at, value];
    }
    return found;
  }

  nearest(x, y) {
    return this.best(x, y, (dx, dy) => (dx * dx + dy * dy < 400 ? dx * dx + dy * dy : Infinity));
  }

  /** The next point in a direction, some pixels on so that a dense cloud can be crossed. */
  beside([right, down]) {
    const cost = (dx, dy) => (dx * right + dy * down > 6 ? dx * right + dy * down + 3 * Math.abs(dx * down + dy * right) : Infinity);
    const found = this.best(this.xs[this.current], this.ys[this.current], cost);
    return found < 0 ? this.current : found;
  }

  point(at) {
    this.current = at;
    const [context, dot] = [this.context("marks"), this.dots[at]];
    if (dot) this.ring(context, at);
    const facts = dot && [`Point ${dot.id}`, dot.label != null && `label ${dot.label}`, dot.rank && `rank ${dot.rank}`, dot.rank && `depth ${dot.depth.toFixed(3)}`];
    byId("pointed").textContent = facts ? facts.filter(Boolean).join(", ") : this.hint;
  }
}
