// Wires the form to the API, and an answer to the plot and the lists.

import { Api, toJson } from "./api.js";
import { SHOWN, showClasses } from "./classes.js";
import { byId, counted, element, inPlainWords, keyOf } from "./dom.js";
import { Plot } from "./plot.js";
import { Preview, firstRows } from "./preview.js";

const STAGES = { read: "Reading the data", graph: "Linking neighbours", solve: "Ranking", write: "Writing the answer" };
/** Enough that each class has some. */
const SUSPECTS = 400;

const api = new Api(() => byId("key").value.trim());
const plot = new Plot(rank);

/** @type {?{name: string, file?: File, preview?: Preview, hasLabels?: boolean}} */
let source = null;
/** @type {?AbortController} */
let running = null;

/** The filled-in options among `scope`'s fields. @param {Element} scope @returns {Record<string, string>} */
function optionsIn(scope) {
  const isSet = (field) => field.value && !field.closest("[hidden]") && (field.type !== "checkbox" || field.checked);
  return Object.fromEntries([...scope.querySelectorAll("[name]")].filter(isSet).map((field) => [field.name, field.value]));
}

/** @param {?Error} error */
function report(error) {
  byId("error").hidden = !error;
  byId("error").textContent = error ? inPlainWords(error.message) : "";
}

/** Runs one piece of work at a time, with its progress shown. @param {(signal: AbortSignal) => Promise<string>} work */
async function perform(work) {
  running?.abort();
  const mine = (running = new AbortController());
  report(null);
  byId("working").hidden = false;
  byId("progress").removeAttribute("value");
  byId("status").textContent = source.file ? "Uploading" : "Waiting for the server";
  const outcome = await work(mine.signal).catch((error) => (mine.signal.aborted ? "Cancelled." : (report(error), "")));
  if (running !== mine) return;
  if (byId("working").contains(document.activeElement)) byId("rank").focus();
  byId("working").hidden = true;
  byId("status").textContent = outcome;
}

/** @param {import("./api.js").Name} [seed] @returns {import("./api.js").Call} */
function rankingCall(seed) {
  const query = { ...optionsIn(byId("options")), ...source.preview?.query() };
  if (seed !== undefined) query.teleport = `{"ids":[${toJson(seed)}]}`;
  if (!source.file) return { path: `v1/datasets/${source.name}/rank`, query, files: {} };
  const [labels] = byId("labels-field").hidden ? [] : byId("labels").files;
  return { path: "v1/rank", query, files: { points: source.file, ...(labels && { labels }) } };
}

/** @param {import("./api.js").Name} [seed] */
function rank(seed) {
  const call = rankingCall(seed);
  const onProgress = (stage, fraction) => {
    byId("progress").value = fraction;
    byId("status").textContent = `${STAGES[stage] ?? stage}, ${Math.round(100 * fraction)}%`;
  };
  return perform(async (signal) => {
    const started = performance.now();
    const ask = (more) => api.rank({ ...call, query: { ...call.query, projection: true, vectors: SHOWN, ...more } }, signal, onProgress);
    // Whether a JSON file has labels shows only when the server refuses to look for suspects.
    const mayHaveLabels = seed === undefined && (source.hasLabels ?? Boolean(call.query.label_column || call.files.labels || !source.preview?.roles.length));
    const answer = await ask(mayHaveLabels && { suspects: SUSPECTS }).catch((error) => {
      if (error.message.includes("`suspects` needs")) return ask({});
      throw error;
    });
    show(answer, call, seed);
    return `Done in ${((performance.now() - started) / 1000).toFixed(1)} s.`;
  });
}

/** @param {object} answer @param {import("./api.js").Call} call @param {import("./api.js").Name} [seed] */
function show(answer, call, seed) {
  const { graph, rankings } = answer;
  byId("result").hidden = false;
  byId("preview").open = false;
  byId("result-title").textContent = seed === undefined ? source.name : `${source.name}, seen from point ${seed}`;
  const facts = [`${counted(graph.points)} points`, graph.dimensions && `${counted(graph.dimensions)} dimensions`, rankings.length > 1 && `${counted(rankings.length)} classes`, graph.k && `${counted(graph.k)} neighbours each`];
  byId("summary").textContent = facts.filter(Boolean).join(" · ");
  byId("warnings").replaceChildren(...answer.warnings.map((warning) => element("li", { className: "note" }, inPlainWords(warning.message))));
  byId("unseed").hidden = seed === undefined;
  byId("curl").textContent = api.curl(call);
  byId("download").onclick = () => download(call);

  byId("highlight").hidden = rankings.length < 2 || !answer.projection;
  byId("highlight").replaceChildren(element("option", { value: "" }, "All classes"), ...rankings.map(({ label }) => element("option", { value: keyOf(label) }, String(label))));
  byId("figure").hidden = !answer.projection;
  if (answer.projection) {
    const dots = new Map(answer.projection.map((dot) => [keyOf(dot.id), dot]));
    for (const { label, points } of rankings) {
      for (const { id, rank, depth } of points) Object.assign(dots.get(keyOf(id)), { label, rank, depth });
    }
    const axes = graph.dimensions > 2 ? "Projected on the two main axes. " : "";
    plot.show(answer.projection, `${axes}Rings mark the medians. Click a point to rank from it.`);
  }
  showClasses(answer, rank);
}

/** @param {import("./api.js").Call} call */
function download(call) {
  perform(async (signal) => {
    const href = URL.createObjectURL(await (await api.send("POST", call, "text/csv", signal)).blob());
    element("a", { href, download: `${source.name.replace(/\.\w+$/, "")}-depth.csv` }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
    return "Downloaded.";
  });
}

/** @param {typeof source} chosen */
async function choose(chosen) {
  running?.abort();
  source = chosen;
  report(null);
  for (const id of ["welcome", "result", "preview", "label-field", "labels-field"]) byId(id).hidden = true;
  byId("graph-options").hidden = byId("table-options").hidden = !chosen.file;
  byId("source-name").textContent = chosen.file ? chosen.name : "Drop a file, or choose one";
  byId("rank").disabled = false;
  if (!chosen.file) return;
  byId("stored").value = byId("labels").value = "";
  try {
    const call = { path: "v1/preview", query: optionsIn(byId("table-options")), files: { points: await firstRows(chosen.file) } };
    const table = await api.json("POST", call);
    if (source !== chosen) return;
    chosen.preview = new Preview(table);
    byId("preview").open = true;
    byId("table-options").hidden = table.columns.length === 0;
    byId("labels-field").hidden = table.columns.length > 0;
    byId("status").textContent = table.columns.length ? "Check the columns, then rank." : "Ready to rank.";
  } catch (error) {
    byId("options").open = true;
    report(error);
  }
}

/** @param {File} [file] */
const chooseFile = (file) => file && choose({ name: file.name, file });

async function listDatasets() {
  const { datasets } = await api.json("GET", { path: "v1/datasets", query: {}, files: {} }).catch(() => ({ datasets: [] }));
  const option = ({ name, graph }) => element("option", { value: name, disabled: !graph }, `${name} (${graph ? `${counted(graph.points)} points` : "unreadable"})`);
  byId("stored").replaceChildren(element("option", { value: "" }, "Choose one"), ...datasets.map(option));
  byId("stored-field").hidden = datasets.length === 0;
  byId("stored").onchange = async ({ target: { value: name } }) => {
    if (!name) return;
    await choose({ name, hasLabels: datasets.find((dataset) => dataset.name === name).classes > 0 });
    rank();
  };
}

byId("file").onchange = ({ target }) => {
  chooseFile(target.files[0]);
  // Otherwise choosing the same file again, after mending it, would do nothing.
  target.value = "";
};
byId("example").onclick = async () => {
  try {
    await chooseFile(new File([await (await fetch("page/digits.csv")).blob()], "digits.csv"));
    if (source.preview) rank();
  } catch {
    report(new Error("the server cannot be reached"));
  }
};
byId("form").onsubmit = (event) => {
  event.preventDefault();
  rank();
};
byId("table-options").onchange = () => chooseFile(source?.file);
byId("key").onchange = () => {
  listDatasets();
  if (!source?.preview) chooseFile(source?.file);
};
byId("cancel").onclick = () => running.abort();
byId("unseed").onclick = () => rank();
byId("highlight").onchange = ({ target }) => plot.highlight(target.value);
for (const type of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(type, (event) => {
    if (event.target === byId("labels")) return;
    event.preventDefault();
    document.body.classList.toggle("dragging", type === "dragover");
    if (type === "drop") chooseFile(event.dataTransfer.files[0]);
  });
}
listDatasets();
