// Progress and errors, which stay in view wherever the page is scrolled to.

import { byId, inPlainWords } from "./dom.js";

const STAGES = { read: "Reading the data", graph: "Linking neighbours", solve: "Ranking", write: "Writing the answer" };

/** @type {?AbortController} */
let running = null;

/** @param {?Error} error @param {{text: string, act: () => void}} [remedy] */
export function report(error, remedy) {
  byId("failure").hidden = !error;
  byId("error").textContent = error ? inPlainWords(error.message) : "";
  Object.assign(byId("remedy"), { hidden: !remedy, textContent: remedy?.text ?? "", onclick: remedy?.act ?? null });
}

/** @param {string} stage @param {number} fraction */
export function showProgress(stage, fraction) {
  byId("progress").value = fraction;
  byId("status").textContent = `${STAGES[stage] ?? stage}, ${Math.round(100 * fraction)}%`;
}

/**
 * Runs one piece of work at a time, with its progress shown.
 * @param {(signal: AbortSignal) => Promise<string>} work gives what to say when it is done
 * @param {(error: Error) => void} [onError]
 */
export async function perform(work, onError = report) {
  running?.abort();
  const mine = (running = new AbortController());
  report(null);
  byId("working").hidden = false;
  byId("progress").removeAttribute("value");
  byId("status").textContent = "Waiting for the server";
  const outcome = await work(mine.signal).catch((error) => (mine.signal.aborted ? "Cancelled." : (onError(error), "")));
  if (running !== mine) return;
  if (byId("working").contains(document.activeElement)) byId("rank").focus();
  byId("working").hidden = true;
  byId("status").textContent = outcome;
}

byId("cancel").onclick = () => running.abort();
byId("dismiss").onclick = () => report(null);
