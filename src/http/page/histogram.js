// A histogram of outlyingness, with a cut to drag. Both of its axes are logarithmic.

import { element } from "./dom.js";

const BINS = 60;
const STEPS = 1000;

/** @param {(?number)[]} values @param {number} cut @param {(cut: number) => void} onCut */
export function histogram(values, cut, onCut) {
  const logs = values.filter((value) => value > 0).map(Math.log);
  const low = logs.reduce((a, b) => Math.min(a, b), 0);
  // One wild point must not squeeze all others into a bar.
  const high = Math.min(logs.reduce((a, b) => Math.max(a, b), 0), Math.log(1000)) + 0.01;
  const share = (log) => Math.min(Math.max((log - low) / (high - low), 0), 1);
  const counts = Array(BINS).fill(0);
  for (const log of logs) counts[Math.min(Math.floor(share(log) * BINS), BINS - 1)]++;
  const bars = counts.map((count) => {
    const bar = element("i");
    bar.style.height = `${(100 * Math.log1p(count)) / Math.log1p(Math.max(...counts))}%`;
    return bar;
  });

  const slider = element("input", { id: "cut", type: "range", min: 0, max: STEPS, ariaLabel: "Least outlyingness" });
  slider.value = STEPS * share(Math.log(cut));
  const tint = () => bars.forEach((bar, bin) => bar.classList.toggle("beyond", (bin + 0.5) / BINS >= slider.value / STEPS));
  slider.oninput = () => {
    const moved = Number(Math.exp(low + ((high - low) * slider.value) / STEPS).toPrecision(3));
    slider.ariaValueText = moved;
    tint();
    onCut(moved);
  };
  const chart = element("div", { className: "histogram", ariaHidden: "true" }, ...bars);
  chart.onpointerdown = chart.onpointermove = (event) => {
    if (!event.buttons) return;
    const { left, width } = chart.getBoundingClientRect();
    slider.value = (STEPS * (event.clientX - left)) / width;
    slider.oninput();
  };
  tint();
  return element("div", {}, chart, slider);
}
