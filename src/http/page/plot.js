// The scatter plot. Points are written straight into pixels, which keeps 100,000 of them smooth without WebGL.

import { Camera } from "./camera.js";
import { byId } from "./dom.js";
import { listen } from "./gestures.js";

const REACH = 14;
const [SOLID, FAINT] = [235 << 24, 38 << 24];

export class Plot {
  /** @param {{onPick: (row: number) => void, onSelect: (rows: number[]) => void, onHover: (row?: number) => void}} handlers */
  constructor(handlers) {
    Object.assign(this, handlers, { isLassoOn: false, lasso: null, frame: 0 });
    listen(byId("marks"), this);
    new ResizeObserver(() => this.redraw()).observe(byId("stage"));
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.redraw());
  }

  /** @param {import("./cloud.js").Cloud} cloud */
  open(cloud) {
    Object.assign(this, { cloud, camera: new Camera(cloud.rows), listed: cloud.all, current: undefined, neighbours: [], labelled: [] });
  }

  /** @param {{pixels?: Uint32Array, listed?: number[], current?: number, neighbours?: number[], labelled?: number[]}} changes */
  update(changes) {
    Object.assign(this, changes);
    this.redraw();
  }

  /** Moves the plot if that is needed to see the row. @param {number} row */
  reveal(row) {
    const { camera } = this;
    if (camera.width && !camera.isInView(row) && !Number.isNaN(camera.left[row])) {
      camera.pan(camera.width / 2 - camera.left[row], camera.height / 2 - camera.top[row]);
    }
  }

  pointAt(left, top) {
    return this.camera.nearest(this.listed, left, top, REACH / 2) ?? this.camera.nearest(this.cloud.all, left, top, REACH);
  }

  hover(left, top) {
    this.onHover(this.pointAt(left, top));
  }

  click(left, top) {
    const row = this.pointAt(left, top);
    if (row !== undefined) this.onPick(row);
  }

  selectInView() {
    this.onSelect(this.cloud.all.filter((row) => this.camera.isInView(row)));
  }

  closeLasso() {
    const [{ camera }, corners] = [this, this.lasso];
    const isInside = (row) => {
      let crossings = 0;
      for (let at = 0, [left, top] = [camera.left[row], camera.top[row]]; at < corners.length; at++) {
        const [a, b] = [corners[at], corners[(at + 1) % corners.length]];
        if (a[1] > top !== b[1] > top && left < a[0] + ((top - a[1]) * (b[0] - a[0])) / (b[1] - a[1])) crossings++;
      }
      return crossings % 2 === 1;
    };
    this.onSelect(this.cloud.all.filter(isInside));
  }

  redraw() {
    this.frame ||= requestAnimationFrame(() => {
      this.frame = 0;
      const { clientWidth, clientHeight } = byId("stage");
      if (!this.pixels || !clientWidth) return;
      this.camera.project(clientWidth, clientHeight);
      const ratio = Math.min(devicePixelRatio, 2);
      const size = { width: Math.round(clientWidth * ratio), height: Math.round(clientHeight * ratio) };
      if (this.image?.width !== size.width || this.image.height !== size.height) {
        for (const id of ["plot", "marks"]) Object.assign(byId(id), size);
        this.image = new ImageData(size.width, size.height);
      }
      this.drawPoints(ratio);
      this.drawMarks(ratio);
    });
  }

  drawPoints(ratio) {
    const { camera: { left, top, zoom }, cloud, image: { width, height, data }, listed, pixels } = this;
    const screen = new Uint32Array(data.buffer).fill(0);
    const stamp = (rows, alpha, crowd) => {
      const radius = ratio * Math.min(Math.max((90 * Math.sqrt(zoom)) / Math.sqrt(crowd), 0.6), 3.5);
      const [edge, offsets] = [Math.ceil(radius), []];
      for (let down = -edge; down <= edge; down++) {
        for (let across = -edge; across <= edge; across++) if (Math.hypot(across - 0.25, down - 0.25) <= radius + 0.2) offsets.push(down * width + across);
      }
      for (const row of rows) {
        const [x, y] = [Math.round(left[row] * ratio), Math.round(top[row] * ratio)];
        if (!(x >= edge && x < width - edge && y >= edge && y < height - edge) || (alpha === SOLID && cloud.dropped.has(row))) continue;
        const [at, pixel] = [y * width + x, pixels[row] | alpha];
        for (let each = 0; each < offsets.length; each++) screen[at + offsets[each]] = pixel;
      }
    };
    if (listed.length < cloud.all.length || cloud.dropped.size) stamp(cloud.all, FAINT, cloud.all.length);
    stamp(listed.length < cloud.all.length ? listed : cloud.all, SOLID, Math.max(listed.length, 1));
    byId("plot").getContext("2d").putImageData(this.image, 0, 0);
  }

  drawMarks(ratio) {
    const [{ camera: { left, top, width, height }, current }, pen] = [this, byId("marks").getContext("2d")];
    pen.setTransform(ratio, 0, 0, ratio, 0, 0);
    pen.clearRect(0, 0, width, height);
    pen.strokeStyle = getComputedStyle(document.body).color;
    const stroke = (lineWidth, trace) => {
      pen.beginPath();
      pen.lineWidth = lineWidth;
      trace();
      pen.stroke();
    };
    for (const row of this.labelled) stroke(1.2, () => pen.rect(left[row] - 3.5, top[row] - 3.5, 7, 7));
    if (current !== undefined) {
      for (const row of this.neighbours) stroke(0.7, () => [current, row].forEach((end) => pen.lineTo(left[end], top[end])));
      stroke(2, () => pen.arc(left[current], top[current], 8, 0, 2 * Math.PI));
    }
    if (this.lasso) stroke(1.5, () => [...this.lasso, this.lasso[0]].forEach((corner) => pen.lineTo(...corner)));
  }
}
