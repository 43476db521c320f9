// Square vectors as images.

import { element } from "./dom.js";

/** The side and the channels of the images, or null. A square number of columns can be chance, as with
 * many embeddings, so adjacent pixels must also be more alike than distant ones. @param {number[][]} vectors */
function imageShape(vectors) {
  const length = vectors[0]?.length ?? 0;
  const gap = (step) => vectors.reduce((sum, row) => sum + row.reduce((sum, value, at) => sum + Math.abs(value - row[(at + step) % length]), 0), 0);
  for (const channels of [1, 3]) {
    const side = Math.sqrt(length / channels);
    const far = channels * (Math.floor(side / 2) * side + Math.floor(side / 3));
    if (Number.isInteger(side) && side >= 6 && gap(side * channels) < 0.8 * gap(far)) return { side, channels };
  }
  return null;
}

/** @param {HTMLCanvasElement} canvas @param {number[]} vector @param {{side: number, channels: number}} shape */
function paint(canvas, vector, { side, channels }) {
  const [low, high] = [Math.min, Math.max].map((pick) => vector.reduce((a, b) => pick(a, b)));
  const image = new ImageData(side, side);
  for (let at = 0; at < image.data.length; at++) {
    const value = vector[(at >> 2) * channels + ((at % 4) % channels)];
    image.data[at] = at % 4 === 3 ? 255 : (255 * (value - low)) / (high - low || 1);
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
}

/**
 * A function that makes a row's picture, or null if the vectors are no images.
 * @param {import("./vectors.js").Vectors} vectors
 * @returns {?(row: number) => ?HTMLCanvasElement}
 */
export function painter(vectors) {
  const shape = imageShape(vectors.samples.slice(0, 100));
  if (!shape) return null;
  return (row) => {
    if (!vectors.lookUp && !vectors.held(row)) return null;
    const canvas = element("canvas", { className: "picture", width: shape.side, height: shape.side });
    const fill = () => vectors.of(row).then((vector) => vector && paint(canvas, vector, shape), () => {});
    // A row that is only scrolled past is not asked for.
    if (vectors.held(row)) fill();
    else setTimeout(() => canvas.isConnected && fill(), 100);
    return canvas;
  };
}
