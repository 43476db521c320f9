// Links the plot, the table, the views and the inspector to one cloud.

import { colouring } from "./colours.js";
import { columnsOf, shownCells } from "./columns.js";
import { byId, counted, element, keyOf, option, rounded } from "./dom.js";
import { about, nearby } from "./inspector.js";
import { Labelling } from "./labelling.js";
import { painter } from "./pictures.js";
import { Plot } from "./plot.js";
import { Examples, MAX_EXAMPLES } from "./similar.js";
import { report } from "./status.js";
import { Table } from "./table.js";
import { Vectors } from "./vectors.js";
import { VIEWS } from "./views.js";

/** The table scrolls past a long list of examples to show this many of their matches. */
const MATCHES_IN_VIEW = 6;

export class Workspace {
  /** @param {{onView: () => void, onEdit: () => void, onExamples: () => void, onLabels: () => void, onJudge: (row: number) => void}} handlers */
  constructor(handlers) {
    Object.assign(this, handlers, { viewName: "all" });
    const onPick = (row) => this.pick(row);
    this.plot = new Plot({ onPick, onSelect: (rows) => this.select(rows), onHover: (row) => this.describe(row) });
    const onDelete = (row) => this.edit(() => this.cloud.drop([row], !this.cloud.dropped.has(row)));
    const onEnter = (row) => this.cloud.suggestion(row) !== undefined && this.edit(() => this.cloud.relabel([row]));
    this.table = new Table({ onPick, onDelete, onEnter, onJudge: (row, verdict) => this.judge(row, verdict), onMark: (row, mark) => this.mark(row, mark) });
    document.addEventListener("keydown", (event) => this.cloud && this.view.labeller?.onKey(event), { capture: true });
    byId("colour").onchange = () => this.recolour();
    byId("class").onchange = () => this.relist();
    byId("lasso").onclick = ({ target }) => (target.ariaPressed = String((this.plot.isLassoOn = !this.plot.isLassoOn)));
    byId("reset").onclick = () => {
      this.plot.camera.reset();
      this.plot.redraw();
    };
    byId("unselect").onclick = () => this.select(null);
    byId("undo").onclick = () => this.edit(() => this.cloud.undo());
    byId("drop-listed").onclick = () => this.edit(() => this.cloud.drop(this.listed));
    byId("like-listed").onclick = () => {
      this.changeExamples(() => this.examples.likeOnly(this.listed));
      byId("table").focus({ preventScroll: true });
    };
    byId("search").oninput = ({ target }) => {
      this.relist();
      if (target.value.trim() && this.listed.length) this.pick(this.listed[0]);
    };
  }

  /** @param {import("./cloud.js").Cloud} cloud @param {object} source where it came from */
  open(cloud, source) {
    Object.assign(this, { cloud, source, selection: null, current: undefined, examples: new Examples(cloud), labelling: new Labelling(cloud), menus: null });
    const [pick, edit, relist, judge, mark] = [this.pick, this.edit, this.relist, this.judge, this.mark].map((method) => method.bind(this));
    const picture = painter(new Vectors(cloud, cloud.scoring ? undefined : source.lookUp));
    const clearExamples = () => this.changeExamples(() => this.examples.likeOnly([]));
    this.context = { cloud, picture, pick, edit, relist, judge, examples: this.examples, mark, clearExamples, listed: () => this.listed };
    Object.assign(this.context, { labelling: this.labelling, changeLabels: this.changeLabels.bind(this), relabel: this.relabel.bind(this) });
    this.fillMenus();
    byId("figure").hidden = !cloud.rows.x;
    byId("search").value = "";
    byId("inspector").replaceChildren(element("p", { className: "muted" }, "Click a point or a row to see why it stands out, to find more like it, and to judge, relabel or drop it."));
    this.plot.open(cloud.rows.x ? cloud : { rows: { x: [], y: [] }, all: [], dropped: cloud.dropped });
    const offered = Object.entries(VIEWS).filter(([, view]) => view.suits(cloud));
    byId("views").replaceChildren(...offered.map(([name, { title }]) => element("button", { id: `view-${name}`, type: "button", onclick: () => this.show(name) }, title)));
    this.show(this.viewName);
    this.edit(() => {});
    this.describe();
  }

  /** The menus of colours and of classes, if they have changed. They keep their choices, but a first class is shown in colour. */
  fillMenus() {
    const { cloud, menus } = this;
    const hasClasses = cloud.classes.length > 1 || Boolean(cloud.propagated);
    const colours = [hasClasses && "class", cloud.propagated && "confidence", "depth", cloud.rows.outlyingness && "outlyingness"].filter(Boolean);
    this.menus = { hasClasses, content: JSON.stringify([colours, cloud.classes.map(keyOf)]) };
    if (menus?.content === this.menus.content) return;
    const colour = menus?.hasClasses === hasClasses ? byId("colour").value : colours[0];
    const shown = menus && byId("class").value;
    byId("colour").replaceChildren(...colours.map((by) => option(by, `Colour by ${by === "class" && cloud.rows.cluster ? "cluster" : by}`, by === colour)));
    byId("class").replaceChildren(option("", cloud.rows.cluster ? "All clusters" : "All classes"), ...cloud.classes.map((label) => option(keyOf(label), String(label), keyOf(label) === shown)));
    byId("class").hidden = cloud.classes.length < 2;
    // The table's column of labels fits the longest.
    cloud.widths = null;
  }

  /** @param {string} name */
  show(name) {
    this.viewName = Object.hasOwn(VIEWS, name) && VIEWS[name].suits(this.cloud) ? name : "all";
    for (const button of byId("views").children) button.ariaPressed = String(button.id === `view-${this.viewName}`);
    this.view = VIEWS[this.viewName].make(this.context);
    byId("view-panel").replaceChildren(...(this.view.panel ?? []));
    this.table.sorting = null;
    byId("table").scrollTop = 0;
    this.relist();
    this.view.labeller?.start();
    this.onView();
  }

  /** @param {?number[]} rows */
  select(rows) {
    this.selection = rows && new Set(rows);
    this.relist();
  }

  relist() {
    const [{ cloud, selection }, wanted, label] = [this, byId("search").value.trim(), byId("class").value];
    let rows = this.view.rows();
    if (selection) rows = rows.filter((row) => selection.has(row));
    if (label) rows = rows.filter((row) => keyOf(cloud.rows.label[row] ?? cloud.propagated?.label[row] ?? null) === label);
    this.listed = wanted ? cloud.find(rows, wanted) : rows;
    const isPart = this.listed.length < cloud.all.length;
    byId("count").textContent = `${isPart ? `${counted(this.listed.length)} of ` : ""}${counted(cloud.all.length)} rows`;
    byId("unselect").hidden = !selection;
    byId("drop-listed").hidden = !isPart || !this.listed.length || ["similar", "typical", "duplicates"].includes(this.viewName);
    byId("drop-listed").textContent = `Drop ${counted(this.listed.length)}`;
    const maySeed = isPart && this.listed.length <= MAX_EXAMPLES && this.listed.some((row) => this.examples.accepts(row));
    byId("like-listed").hidden = !maySeed || (this.viewName === "similar" && !selection && !wanted);
    byId("like-listed").textContent = `More like ${this.listed.length === 1 ? "this" : `these ${this.listed.length}`}`;
    byId("split").classList.toggle("many-columns", !this.view.labeller && shownCells(cloud, this.context.picture).length > 3);
    this.table.current = this.current;
    this.table.show(this.listed, columnsOf(cloud, this.context.picture, this.view.columns ?? []), (row) => cloud.dropped.has(row));
    this.plot.update({ listed: this.listed });
  }

  recolour() {
    const { pixels, legend } = colouring(this.cloud, byId("colour").value);
    byId("legend").replaceChildren(...legend);
    this.plot.update({ pixels });
  }

  /** @param {number} [row] */
  describe(row) {
    const { id, depth, z } = this.cloud.rows;
    const hint = `Drag to ${z ? "turn" : "move"}, scroll to zoom, click a point.`;
    const facts = row === undefined ? [hint] : [`Point ${id[row]}`, this.cloud.label(row) ?? this.suggested(row), depth[row] && `depth ${rounded(depth[row])}`];
    byId("pointed").textContent = facts.filter((fact) => fact !== null).join(" · ").slice(0, 70);
  }

  /** @param {number} row */
  suggested(row) {
    return this.cloud.classOf(row) === null ? null : `suggested ${this.cloud.classOf(row)}`;
  }

  /** @param {() => void} change */
  edit(change) {
    change();
    const { dropped, relabelled, history, verdicts } = this.cloud;
    const labelled = this.labelling.labelledRows.length;
    const parts = [verdicts.size && `${counted(verdicts.size)} judged`, labelled && `${counted(labelled)} labelled`, relabelled.size && `${counted(relabelled.size)} relabelled`, dropped.size && `${counted(dropped.size)} dropped`];
    byId("edits").textContent = parts.filter(Boolean).join(", ");
    byId("undo").hidden = history.length === 0;
    this.recolour();
    this.table.render();
    if (this.current !== undefined) this.inspect();
    this.onEdit();
  }

  /** @param {number} row @param {"outlier"|"fine"} verdict */
  judge(row, verdict) {
    if (!this.cloud.mayBeJudged(row)) return;
    this.cloud.judge(row, verdict);
    this.onJudge(row);
    this.reorder();
  }

  /** After a verdict. In a review, the likeliest outlier is chosen next. */
  reorder() {
    this.relist();
    if (this.viewName === "review" && this.listed.length) this.pick(this.listed[0]);
    this.edit(() => {});
  }

  /** @param {number} row @param {import("./similar.js").Mark} mark */
  mark(row, mark) {
    if (this.examples.accepts(row)) this.changeExamples(() => this.examples.toggle(row, mark));
  }

  /** A search or a selection that led to the examples would hide their matches. @param {() => void} change */
  changeExamples(change) {
    change();
    this.selection = null;
    byId("search").value = "";
    this.show("similar");
    if (this.current !== undefined) this.inspect();
    this.onExamples();
  }

  /** In the labelling view the label counts at once, and elsewhere it is an edit. @param {number} row @param {import("./api.js").Name} label */
  relabel(row, label) {
    if (this.view.labeller?.row === row) this.view.labeller.give(label);
    else this.edit(() => this.cloud.relabel([row], () => label));
  }

  /** @param {() => void} change */
  changeLabels(change) {
    change();
    this.onLabels();
    this.showLabels();
  }

  /** After a label, or the suggestions that follow from it. */
  showLabels() {
    this.fillMenus();
    if (this.viewName === "typical") this.show(this.viewName);
    else this.relist();
    this.view.labeller?.refresh();
    this.plot.update({ labelled: this.labelling.labelledRows });
    this.edit(() => {});
  }

  showMatches() {
    if (this.viewName !== "similar") return;
    this.relist();
    this.table.scrollTo(this.examples.matches.slice(0, MATCHES_IN_VIEW).at(-1));
  }

  /** @param {number} row */
  pick(row) {
    this.current = row;
    this.view.labeller?.onPick(row);
    this.table.choose(row);
    this.plot.reveal(row);
    this.plot.update({ current: row, neighbours: [] });
    this.inspect();
  }

  async inspect() {
    const [{ current: row, context, cloud, source }, panel] = [this, byId("inspector")];
    const [hadFocus, focused] = [panel.contains(document.activeElement), document.activeElement.id];
    const isPlaced = this.cloud.answer.rankings && this.cloud.rows.depth[row] !== null;
    const shown = about(context, row);
    panel.replaceChildren(shown);
    if (hadFocus) (byId(focused) ?? byId("drop-row")).focus({ preventScroll: true });
    if (!isPlaced) return;
    this.seeking?.abort();
    const { signal } = (this.seeking = new AbortController());
    const neighbours = await source.neighbours(cloud, row, signal).catch((error) => (signal.aborted || report(error), []));
    if (!shown.isConnected) return;
    panel.append(nearby(context, neighbours));
    this.plot.update({ neighbours: (neighbours ?? []).map((other) => other.row) });
  }
}
