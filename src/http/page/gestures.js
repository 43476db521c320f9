// The mouse, touch and keys on the plot.

const CLICK_SLACK = 4;
const KEY_STEP = 30;
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

/** @param {HTMLElement} surface @param {import("./plot.js").Plot} plot */
export function listen(surface, plot) {
  /** @type {Map<number, number[]>} */
  const pointers = new Map();
  let travelled = 0;
  const placeOf = (event) => {
    const { left, top } = surface.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top];
  };
  const move = (across, down, pans) => plot.camera[plot.camera.isSolid && !pans ? "turn" : "pan"](across, down);

  surface.onpointerdown = (event) => {
    surface.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, placeOf(event));
    travelled = pointers.size > 1 ? Infinity : 0;
    plot.lasso = pointers.size === 1 && (event.shiftKey || plot.isLassoOn) ? [placeOf(event)] : null;
  };
  surface.onpointermove = (event) => {
    const [place, before] = [placeOf(event), pointers.get(event.pointerId)];
    if (!before) return plot.hover(...place);
    pointers.set(event.pointerId, place);
    const [across, down] = [place[0] - before[0], place[1] - before[1]];
    const other = [...pointers].find(([id]) => id !== event.pointerId)?.[1];
    travelled += Math.hypot(across, down);
    if (other) {
      const span = ([left, top]) => Math.hypot(left - other[0], top - other[1]) || 1;
      plot.camera.zoomAt(span(place) / span(before), ...other);
      move(across / 2, down / 2, true);
    } else if (plot.lasso) plot.lasso.push(place);
    else move(across, down, event.ctrlKey || event.metaKey || event.buttons > 1);
    plot.redraw();
  };
  surface.onpointerup = surface.onpointercancel = (event) => {
    if (!pointers.delete(event.pointerId)) return;
    if (travelled < CLICK_SLACK) plot.click(...placeOf(event));
    else if (plot.lasso) plot.closeLasso();
    plot.lasso = null;
    plot.redraw();
  };
  surface.oncontextmenu = (event) => event.preventDefault();
  surface.onwheel = (event) => {
    event.preventDefault();
    plot.camera.zoomAt(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), ...placeOf(event));
    plot.redraw();
  };
  surface.onkeydown = (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in ARROWS) move(...ARROWS[event.key].map((sign) => KEY_STEP * sign), event.shiftKey);
    else if (["+", "=", "-"].includes(event.key)) plot.camera.zoomAt(event.key === "-" ? 0.8 : 1.25);
    else if (event.key === "0") plot.camera.reset();
    else if (event.key === "Enter") plot.selectInView();
    else return;
    event.preventDefault();
    plot.redraw();
  };
}
