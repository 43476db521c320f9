// Wires the form and the address to a source, and its answer to the workspace.

import { Api } from "./api.js";
import { button, byId, counted, element, inPlainWords, rounded } from "./dom.js";
import { download } from "./download.js";
import { Preview } from "./preview.js";
import { FileSource, StoredSource } from "./sources.js";
import { perform, report } from "./status.js";
import { Workspace } from "./workspace.js";

/** The options that one click can set, when an error suggests one or a warning has its code. */
const REMEDIES = [
  { option: "missing", value: "skip", warning: "zero_vectors", text: "Skip those rows" },
  { option: "scale", value: "columns", warning: "dominant_column", text: "Scale the columns" },
];

const DRIFT_LEVEL = 0.01;

const api = new Api(() => byId("key").value.trim());
const workspace = new Workspace({ onView: writeAddress, onEdit: showActions, onExamples: listSimilar, onLabels: sendLabels, onJudge: sendVerdict });

/** @type {?(FileSource|StoredSource)} */
let source = null;
/** @type {?Preview} */
let preview = null;

const isStored = () => source instanceof StoredSource;
const hasUnsavedWork = () => workspace.cloud?.hasEdits || (isStored() ? workspace.cloud && workspace.labelling.unsaved.size : workspace.cloud?.verdicts.size);
const hasLabelledFile = () => workspace.cloud && !isStored() && workspace.labelling.labelledRows.length > 0;
const mayLeave = (keepsFile = false) => !(hasUnsavedWork() || (!keepsFile && hasLabelledFile())) || confirm(`Leave your ${keepsFile ? "edits" : "edits, labels"} and verdicts behind?`);

/** The filled-in options among `scope`'s fields. @param {Element} scope @returns {Record<string, string>} */
function optionsIn(scope) {
  const isSet = (field) => field.value && !field.closest("[hidden]") && (field.type !== "checkbox" || field.checked);
  return Object.fromEntries([...scope.querySelectorAll("[name]")].filter(isSet).map((field) => [field.name, field.value]));
}

/** @param {{code?: string, suggestion?: {option: string, value: string}}} problem an error or a warning */
function remedyFor({ code, suggestion }) {
  const helps = ({ option, value, warning }) => code === warning || (suggestion?.option === option && suggestion.value === value);
  const remedy = !isStored() && REMEDIES.find(helps);
  const act = () => {
    byId("form").elements[remedy.option].checked = true;
    rank();
  };
  return remedy ? { text: remedy.text, act } : undefined;
}

/** @param {Error} error */
function fail(error) {
  const remedy = remedyFor(error);
  byId("options").open ||= !remedy && (!isStored() || error.code === "unauthorized");
  report(error, remedy);
}

/** @param {{level?: any, stored: any, batch: any, missing?: {stored: number, batch: number}}} change of a column */
function describeChange({ level, stored, batch, missing }) {
  const shares = (before, after) => `${Math.round(100 * before)}% to ${Math.round(100 * after)}%`;
  if (level !== undefined) return `${level ?? "missing"}: ${shares(stored, batch)}`;
  const [before, after] = [stored, batch].map((median) => (typeof median === "number" ? rounded(median) : (median ?? "none")));
  return `median ${before} to ${after}${missing ? `, missing ${shares(missing.stored, missing.batch)}` : ""}`;
}

/** What `compare` found, in a sentence or two. */
function describeComparison({ drift, duplicates, novel, points }) {
  const columns = drift.columns.slice(0, 5).map(({ column, change }) => `“${column}” (${describeChange(change)})`).join(", ");
  const chance = `p = ${rounded(drift.p_value, 2)}`;
  const verdict = drift.p_value > DRIFT_LEVEL ? `No sign of drift (${chance}).` : `These rows have drifted${columns && ` in ${columns}`} (${chance}).`;
  return `${verdict} Of ${counted(points)} rows, ${counted(novel.length)} are outliers and ${counted(duplicates.count)} are copies of stored ones.`;
}

/** @param {import("./cloud.js").Cloud} cloud @param {string} title */
function show(cloud, title) {
  const { features, comparison } = cloud;
  const { graph, input, warnings } = cloud.answer;
  byId("welcome").hidden = true;
  byId("result").hidden = byId("options").open = false;
  byId("result-title").textContent = title;
  const facts = [
    `${counted(graph?.points ?? cloud.all.length)} points`,
    graph?.dimensions && `${counted(graph.dimensions)} dimensions`,
    (cloud.classes.length > 1 || cloud.rows.cluster) && `${counted(cloud.classes.length)} ${cloud.rows.cluster ? "clusters" : "classes"}`,
    features.length === 1 && `features from “${features[0]}”`,
    input?.id_column && `ids from “${input.id_column}”`,
    input?.label_column && `labels from “${input.label_column}”`,
    input?.ignored_columns.length && `left out: ${input.ignored_columns.slice(0, 4).join(", ")}${input.ignored_columns.length > 4 ? "…" : ""}`,
  ];
  byId("summary").textContent = facts.filter(Boolean).join(" · ");
  const note = ({ code, message }) => {
    const remedy = remedyFor({ code });
    return element("li", { className: "note" }, inPlainWords(message), remedy ? button("", remedy.text, remedy.act) : "");
  };
  // The summary says which columns were taken for what.
  byId("warnings").replaceChildren(...warnings.filter(({ code }) => !code.endsWith("_column_inferred")).map(note));
  byId("comparison").hidden = !comparison;
  byId("comparison").textContent = comparison ? describeComparison(comparison) : "";
  byId("curl").textContent = api.curl(cloud.scoring ?? source.callWith({}));
  if (!comparison && input) preview?.learnKinds(input.kinds);
  workspace.open(cloud, source);
}

function showActions() {
  const isRanking = Boolean(workspace.cloud.answer.rankings);
  byId("apply").hidden = !(isStored() && isRanking && workspace.cloud.hasEdits);
  const { hasLabels, rows, answer } = workspace.cloud;
  byId("find-clusters").hidden = !isRanking || !answer.graph.dimensions || (hasLabels && !rows.cluster);
  byId("find-clusters").ariaPressed = String(Boolean(rows.cluster));
  byId("store-form").hidden = isStored();
  byId("score-field").hidden = !isStored();
}

/** @param {AbortSignal} signal */
async function rankSource(signal) {
  const started = performance.now();
  const query = { ...optionsIn(byId("options")), ...preview?.query() };
  const [labels] = byId("labels-field").hidden ? [] : byId("labels").files;
  // A file's labels outlast new options, also if the ranking fails.
  const earlier = hasLabelledFile() ? workspace.labelling : null;
  earlier?.markUnsaved();
  show(await (isStored() ? source.rank(signal) : source.rank(query, labels, preview, signal)), source.name);
  if (earlier) workspace.changeLabels(() => workspace.labelling.inherit(earlier));
  return `Done in ${((performance.now() - started) / 1000).toFixed(1)} s.`;
}

function rank() {
  if (mayLeave(!isStored())) perform(rankSource, fail);
}

/** @param {FileSource|StoredSource} chosen */
function choose(chosen) {
  [source, preview, workspace.cloud] = [chosen, null, null];
  for (const id of ["result", "preview", "label-field", "labels-field"]) byId(id).hidden = true;
  byId("graph-options").hidden = byId("table-options").hidden = isStored();
  byId("source-name").textContent = isStored() ? "Drop a file, or choose one" : chosen.name;
  byId("store-name").value = chosen.name.replace(/\..*/, "").replace(/[^\w-]+/g, "-").replace(/^[_-]+/, "").slice(0, 128);
  byId("stored").value = isStored() ? chosen.name : "";
  byId("rank").disabled = false;
  perform(async (signal) => {
    if (!isStored()) {
      const table = await chosen.preview(optionsIn(byId("table-options")), signal);
      preview = table.columns.length ? new Preview(table) : null;
      byId("table-options").hidden = Boolean(!preview);
      byId("labels-field").hidden = Boolean(preview);
    }
    return rankSource(signal);
  }, fail);
}

/** A new file starts from the default options. @param {File} [file] */
function chooseFile(file) {
  if (!file || !mayLeave()) return;
  const key = byId("key").value;
  if (source) byId("form").reset();
  byId("key").value = key;
  choose(new FileSource(api, file));
}

function listSimilar() {
  perform(async (signal) => {
    const outcome = await workspace.examples.search(source, signal);
    workspace.showMatches();
    return outcome;
  });
}

/** @param {number} row */
function sendVerdict(row) {
  perform(async (signal) => {
    await source.judge(workspace.cloud, signal, row);
    workspace.reorder();
    return "Reordered by your verdicts.";
  });
}

/** Brings the suggestions up to date with the labels. @param {AbortSignal} signal */
async function propagateLabels(signal) {
  const { cloud, labelling } = workspace;
  if (labelling.isStale) await labelling.update(source, signal, () => workspace.cloud === cloud && workspace.showLabels());
}

function sendLabels() {
  const { labelling } = workspace;
  // A label is saved at once. If that fails, the next round tries again and reports it.
  labelling.save(source).catch(() => {});
  if (!labelling.isStale || labelling.isUpdating) return;
  perform(async (signal) => {
    await propagateLabels(signal);
    return workspace.cloud.hasLabels ? "The suggestions follow your labels." : "Ready for the first label.";
  });
}

async function listDatasets() {
  const { datasets } = await api.json("GET", { path: "v1/datasets" }).catch(() => ({ datasets: [] }));
  const option = ({ name, graph }) => element("option", { value: name, disabled: !graph }, `${name} (${graph ? `${counted(graph.points)} points` : "unreadable"})`);
  byId("stored").replaceChildren(element("option", { value: "" }, "Open a stored dataset"), ...datasets.map(option));
  byId("stored").hidden = datasets.length === 0;
  byId("stored").value = isStored() ? source.name : "";
}

function writeAddress() {
  history.replaceState(null, "", `#${new URLSearchParams({ ...(isStored() && { dataset: source.name }), view: workspace.viewName })}`);
}

function followAddress() {
  const { dataset, view = "all" } = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  workspace.viewName = view;
  if (dataset && !(isStored() && source.name === dataset && workspace.cloud)) mayLeave() && choose(new StoredSource(api, dataset));
  else if (workspace.cloud) workspace.show(view);
}

/** Otherwise choosing the same file again, after mending it, would do nothing. @param {(file: File) => void} use */
const onFile = (use) => ({ target }) => {
  if (target.files[0]) use(target.files[0]);
  target.value = "";
};

byId("file").onchange = onFile(chooseFile);
byId("score-file").onchange = onFile((file) => mayLeave() && perform(async (signal) => {
  show(await source.compare(file, signal), `${file.name}, compared with ${source.name}`);
  return "Compared. “Rank again” returns to the dataset.";
}));
byId("example").onclick = byId("table-example").onclick = ({ target }) => fetch(`page/${target.value}`).then(
  async (response) => chooseFile(new File([await response.blob()], target.value)),
  () => report(new Error("the server cannot be reached")),
);
byId("find-clusters").onclick = () => {
  if (!mayLeave()) return;
  source.clusters = source.clusters ? "" : "true";
  workspace.viewName = source.clusters ? "typical" : "all";
  perform(rankSource, fail);
};
byId("stored").onchange = ({ target }) => target.value && mayLeave() && choose(new StoredSource(api, target.value));
byId("form").onsubmit = (event) => {
  event.preventDefault();
  rank();
};
byId("store-form").onsubmit = (event) => {
  event.preventDefault();
  perform(async (signal) => {
    await propagateLabels(signal);
    source = await source.store(byId("store-name").value, workspace.cloud, signal);
    workspace.source = source;
    byId("graph-options").hidden = byId("table-options").hidden = byId("preview").hidden = true;
    showActions();
    workspace.show(workspace.viewName);
    await listDatasets();
    return `Stored as ${source.name}. The address now links to it.`;
  });
};
byId("apply").onclick = () => perform(async (signal) => {
  await source.apply(workspace.cloud, signal);
  await Promise.all([rankSource(signal), listDatasets()]);
  return "Applied.";
});
byId("download").onclick = () => perform(async (signal) => {
  await propagateLabels(signal);
  await download(source, workspace.cloud, byId("format").value, signal);
  return isStored() && !workspace.cloud.scoring ? "Downloaded, with the columns that the dataset stores." : "Downloaded.";
});
byId("table-options").onchange = () => source?.file && mayLeave() && choose(source);
byId("key").onchange = () => {
  listDatasets();
  if (source && !workspace.cloud) choose(source);
};
for (const type of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(type, (event) => {
    if ([byId("labels"), byId("score-file")].includes(event.target)) return;
    event.preventDefault();
    document.body.classList.toggle("dragging", type === "dragover");
    if (type === "drop") chooseFile(event.dataTransfer.files[0]);
  });
}
addEventListener("hashchange", followAddress);
listDatasets();
followAddress();
