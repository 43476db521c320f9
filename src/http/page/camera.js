// Where each point of a layout falls on the screen.

export class Camera {
  /** @param {{x: (?number)[], y: (?number)[], z?: (?number)[]}} rows */
  constructor({ x, y, z }) {
    const axes = [x, y, z ?? []].map((values) => {
      const [low, high] = [Math.min, Math.max].map((pick) => values.reduce((a, b) => (b === null ? a : pick(a, b)), values.find((value) => value !== null) ?? 0));
      return { values, middle: low / 2 + high / 2, half: high / 2 - low / 2 };
    });
    this.isSolid = Boolean(z);
    // Axes of very different lengths are in different units, and would show as a line.
    const longest = Math.max(...axes.map((axis) => axis.half)) || 1;
    const unit = ({ half }) => (!z && half > 0 && half < longest / 20 ? half : longest);
    this.halves = axes.map((axis) => axis.half / unit(axis));
    [this.x, this.y, this.z] = axes.map((axis) => Float64Array.from(x, (own, row) => (own === null ? NaN : ((axis.values[row] ?? 0) - axis.middle) / unit(axis))));
    this.left = new Float32Array(x.length);
    this.top = new Float32Array(x.length);
    this.reset();
  }

  reset() {
    Object.assign(this, { zoom: 1, panX: 0, panY: 0, yaw: this.isSolid ? 0.5 : 0, tilt: this.isSolid ? 1 : 0 });
  }

  pan(across, down) {
    this.panX += across;
    this.panY += down;
  }

  turn(across, down) {
    this.yaw += across / 150;
    this.tilt -= down / 150;
  }

  /** The place `left`, `top` stays where it is. */
  zoomAt(factor, left = this.width / 2, top = this.height / 2) {
    const gain = Math.min(Math.max(this.zoom * factor, 0.3), 1e7) / this.zoom;
    this.zoom *= gain;
    this.pan((this.width / 2 + this.panX - left) * (gain - 1), (this.height / 2 + this.panY - top) * (gain - 1));
  }

  /** Fills `left` and `top`, in CSS pixels. */
  project(width, height) {
    Object.assign(this, { width, height });
    const { x, y, z, left, top, halves } = this;
    const reach = this.isSolid ? Array(2).fill(0.85 * Math.hypot(...halves)) : halves;
    const scale = 0.47 * this.zoom * Math.min(width / (reach[0] || 1e-3), height / (reach[1] || 1e-3));
    const [cosYaw, sinYaw, cosTilt, sinTilt] = [Math.cos(this.yaw), Math.sin(this.yaw), Math.cos(this.tilt), Math.sin(this.tilt)];
    const [middleX, middleY] = [width / 2 + this.panX, height / 2 + this.panY];
    for (let row = 0; row < x.length; row++) {
      left[row] = middleX + scale * (x[row] * cosYaw - y[row] * sinYaw);
      top[row] = middleY - scale * ((x[row] * sinYaw + y[row] * cosYaw) * cosTilt + z[row] * sinTilt);
    }
  }

  isInView(row) {
    return this.left[row] >= 0 && this.left[row] < this.width && this.top[row] >= 0 && this.top[row] < this.height;
  }

  /** @param {number[]} rows @returns {number|undefined} the nearest within `reach` pixels */
  nearest(rows, left, top, reach) {
    let [best, least] = [undefined, reach ** 2];
    for (const row of rows) {
      const distance2 = (this.left[row] - left) ** 2 + (this.top[row] - top) ** 2;
      if (distance2 < least) [best, least] = [row, distance2];
    }
    return best;
  }
}
