// The view of the labelling loop: the row to label, the classes with their keys and medians, and the keyboard.

import { classSwatch } from "./colours.js";
import { shownCells } from "./columns.js";
import { asText, counted, element } from "./dom.js";

/** @typedef {import("./api.js").Name} Name */
/** @typedef {import("./cloud.js").Cloud} Cloud */
/** @typedef {import("./views.js").ViewContext} ViewContext */

/** In the order in which classes get them. The last four have another meaning in the table, which a class overrides. */
const CLASS_KEYS = [..."1234567890abcdeghijklpqrstuvwxyzfmno"];
const MAX_SHOWN_CELLS = 40;

/** The classes' keys outlast the view. @type {WeakMap<Cloud, Map<string, Name>>} */
const KEYS_OF_CLOUD = new WeakMap();

/** @param {?number} share */
const percent = (share) => (share === null ? null : `${Math.round(100 * share)}%`);

/** The class of each key. A class keeps its key, and one named by a single digit or letter gets that if it is free. @param {Cloud} cloud */
function assignKeys(cloud) {
  const kept = [...(KEYS_OF_CLOUD.get(cloud) ?? [])].filter(([, label]) => cloud.classes.includes(label));
  const keys = new Map(kept);
  /** @param {(label: Name) => string[]} candidates */
  const assign = (candidates) => {
    for (const label of cloud.classes) {
      const key = candidates(label).find((own) => CLASS_KEYS.includes(own) && !keys.has(own));
      if (key && ![...keys.values()].includes(label)) keys.set(key, label);
    }
  };
  assign((label) => [String(label).toLowerCase()]);
  assign(() => CLASS_KEYS);
  KEYS_OF_CLOUD.set(cloud, keys);
  return keys;
}

/** The server's suggestion for a row that has no label. @param {Cloud} cloud @param {number} row */
function suggestionFor(cloud, row) {
  const label = cloud.label(row) === null ? cloud.classOf(row) : null;
  return { label, confidence: label === null ? null : (cloud.propagated?.confidence[row] ?? null) };
}

/** For each class, how many rows have it as their label, and how many as a suggestion. @param {Cloud} cloud */
function countRows(cloud) {
  /** @type {Map<Name, {labelled: number, suggested: number}>} */
  const byClass = new Map(cloud.classes.map((/** @type {Name} */ label) => [label, { labelled: 0, suggested: 0 }]));
  const total = { labelled: 0, suggested: 0, confidence: 0 };
  for (const row of cloud.all) {
    const own = byClass.get(cloud.classOf(row));
    if (!own) continue;
    const kind = cloud.label(row) === null ? "suggested" : "labelled";
    own[kind]++;
    total[kind]++;
    total.confidence += suggestionFor(cloud, row).confidence ?? 0;
  }
  return { byClass, total };
}

class LabelPanel {
  /** @param {ViewContext} context */
  constructor(context) {
    this.context = context;
    this.cloud = context.cloud;
    this.labelling = context.labelling;
    /** The row that a key would label. @type {number|undefined} */
    this.row = undefined;
    /** @type {Map<string, Name>} */
    this.keys = new Map();
    /** Cards are updated in place, since replacing one could swallow a click. @type {Map<Name, ClassCard>} */
    this.cards = new Map();

    this.point = element("div", { id: "label-point", ariaLive: "polite" });
    this.classes = element("div", { id: "label-classes", role: "group", ariaLabel: "Classes" });
    this.progress = element("p", { id: "label-progress", className: "muted" });
    this.names = element("datalist", { id: "label-names" });
    const field = { id: "label-name", placeholder: "Name a class (/)", ariaLabel: "Name of a new or existing class", autocomplete: "off" };
    this.name = /** @type {HTMLInputElement} */ (element("input", field));
    this.name.setAttribute("list", this.names.id);
    this.acceptButton = this.button("label-accept", "Accept (Enter)", () => this.accept());
    this.skipButton = this.button("label-skip", "Skip (Space)", () => this.skip());
    this.undoButton = this.button("label-undo", "Undo (Backspace)", () => this.undo());
    this.retryButton = this.button("label-retry", "Try again", () => context.changeLabels(() => {}));

    const onsubmit = (/** @type {Event} */ event) => {
      event.preventDefault();
      this.giveTypedName();
    };
    const form = element("form", { className: "joined", onsubmit }, this.name, this.names, element("button", { id: "label-give" }, "Label"));
    const actions = element("div", { className: "bar" }, form, this.acceptButton, this.skipButton, this.undoButton, this.retryButton);
    const controls = element("div", {}, actions, this.classes, this.progress);
    this.root = element("section", { id: "labelling", tabIndex: -1, ariaLabel: "Labelling" }, this.point, controls);
  }

  /** After a click the focus returns to the panel, so that Enter and Space do not repeat it. @param {string} id @param {string} text @param {() => void} act */
  button(id, text, act) {
    const onclick = () => {
      this.focus();
      act();
    };
    return /** @type {HTMLButtonElement} */ (element("button", { ...(id && { id }), type: "button", onclick }, text));
  }

  focus() {
    this.root.focus({ preventScroll: true });
  }

  start() {
    this.focus();
    this.context.changeLabels(() => this.labelling.start());
  }

  /** Applies a change to the shown row, and moves on to the next. @param {(row: number) => void} change */
  finishRow(change) {
    const { row } = this;
    if (row === undefined) return;
    this.row = undefined;
    this.context.changeLabels(() => change(row));
  }

  /** @param {Name} label */
  give(label) {
    this.finishRow((row) => this.labelling.give(row, label));
  }

  giveTypedName() {
    if (!this.name.value.trim() || this.row === undefined) {
      this.name.focus();
      return;
    }
    const label = this.labelling.classNamed(this.name.value);
    this.name.value = "";
    this.focus();
    this.give(label);
  }

  suggestion() {
    return this.row === undefined ? null : suggestionFor(this.cloud, this.row).label;
  }

  accept() {
    const label = this.suggestion();
    if (label !== null) this.give(label);
  }

  skip() {
    this.finishRow((row) => this.labelling.skip(row));
  }

  undo() {
    const row = this.labelling.undo();
    if (row === undefined) return;
    this.row = row;
    this.context.changeLabels(() => {});
    this.context.pick(row);
  }

  /** @param {KeyboardEvent} event */
  onKey(event) {
    const target = /** @type {Element} */ (event.target);
    if (target === this.name && event.key === "Escape") this.focus();
    if (event.ctrlKey || event.metaKey || event.altKey || target.matches("input, select, textarea")) return;
    if (["Enter", " "].includes(event.key) && target.matches("button, a, summary")) return;
    const label = this.keys.get(event.key.toLowerCase());
    /** @type {Record<string, (() => void)|undefined>} */
    const commands = { Enter: () => this.accept(), " ": () => this.skip(), Backspace: () => this.undo(), "/": () => this.name.focus() };
    const act = label === undefined ? commands[event.key] : () => this.give(label);
    if (!act) return;
    event.preventDefault();
    event.stopPropagation();
    // A key that is held down would label rows that the user has not seen.
    if (!event.repeat) act();
  }

  /** Any row that is chosen in the table or the plot can be labelled too. @param {number} row */
  onPick(row) {
    this.row = this.labelling.accepts(row) ? row : undefined;
    this.showPoint();
  }

  /** A row that is shown stays when new suggestions arrive, so that a key never labels another than the user saw. */
  refresh() {
    this.showClasses();
    const next = this.row === undefined ? this.labelling.next() : undefined;
    if (next === undefined) this.showPoint();
    else this.context.pick(next);
  }

  showPoint() {
    const { row, labelling } = this;
    this.acceptButton.disabled = this.suggestion() === null;
    this.skipButton.disabled = row === undefined;
    this.undoButton.disabled = labelling.history.length === 0;
    this.retryButton.hidden = !labelling.isStale || labelling.isUpdating;
    const isWaiting = row === undefined && labelling.isWaitingForBatch;
    this.point.ariaBusy = String(isWaiting);
    if (row !== undefined) this.point.replaceChildren(...this.describe(row));
    else if (!isWaiting) this.point.replaceChildren(element("p", {}, this.whyNoRow()));
    // Otherwise the last row stays, dimmed, so that the panel does not flicker.
    else if (!this.point.firstChild) this.point.append(element("p", {}, "Choosing a row to label…"));
  }

  whyNoRow() {
    if (this.labelling.next() !== undefined) return "This row was left out of the ranking, so it cannot be labelled. Choose another.";
    if (this.labelling.history.length) return "No row is left to label. Choose any row to change its label.";
    return "Every row has a label. Choose one to change it. To label a file from scratch, choose “No labels” under “Columns and options”.";
  }

  /** @param {number} row */
  describe(row) {
    const { cloud } = this;
    const { picture } = this.context;
    const { label, confidence } = suggestionFor(cloud, row);
    let status = cloud.hasLabels ? "Press its class's key, or name a new class." : "Name its class to begin.";
    if (cloud.label(row) !== null) status = `Labelled ${cloud.label(row)}`;
    else if (label !== null) status = `Suggested: ${label}, with ${percent(confidence)} confidence`;
    const cells = shownCells(cloud, picture).slice(0, MAX_SHOWN_CELLS);
    const terms = cells.map(([name, own]) => element("div", {}, element("dt", {}, name), element("dd", {}, asText(own[row]))));
    const title = element("h3", {}, `Point ${cloud.rows.id[row]}`);
    return [picture?.(row) ?? "", element("div", { className: "grow" }, title, element("p", {}, status), element("dl", {}, ...terms))];
  }

  showClasses() {
    const { cloud } = this;
    this.keys = assignKeys(cloud);
    const keyOfClass = new Map([...this.keys].map(([key, label]) => [label, key]));
    /** @type {Name[]} */
    const shown = cloud.classes.filter((/** @type {Name} */ label) => keyOfClass.has(label));
    if (shown.length !== this.cards.size || shown.some((label) => !this.cards.has(label))) {
      this.cards = new Map(shown.map((label) => [label, new ClassCard(this, label, keyOfClass.get(label) ?? "")]));
      this.classes.replaceChildren(...[...this.cards.values()].map(({ root }) => root));
    }
    this.names.replaceChildren(...cloud.classes.map((/** @type {Name} */ label) => element("option", { value: String(label) })));

    const { byClass, total } = countRows(cloud);
    for (const [label, card] of this.cards) card.update(byClass.get(label));
    const meanConfidence = percent(total.confidence / total.suggested);
    const facts = [
      `${counted(total.labelled)} labelled`,
      total.suggested && `${counted(total.suggested)} suggested, with a mean confidence of ${meanConfidence}`,
      this.labelling.skipped.size && `${counted(this.labelling.skipped.size)} skipped`,
      cloud.classes.length > shown.length && `${counted(cloud.classes.length - shown.length)} more classes by name`,
    ];
    this.progress.textContent = facts.filter(Boolean).join(" · ");
  }
}

/** A class's button, with its key and its counts, and a button that chooses its median. */
class ClassCard {
  /** @param {LabelPanel} panel @param {Name} label @param {string} key */
  constructor(panel, label, key) {
    this.context = panel.context;
    this.label = label;
    /** @type {number|undefined} */
    this.medianRow = undefined;
    this.counts = element("small", { className: "muted", title: "Labelled + suggested" });
    const name = element("strong", {}, classSwatch(panel.cloud.classes.indexOf(label)), String(label));
    const give = panel.button("", "", () => panel.give(label));
    Object.assign(give, { title: `Label it ${label}`, ariaKeyShortcuts: key });
    give.append(element("kbd", {}, key.toUpperCase()), element("span", {}, name, this.counts));
    this.median = panel.button("", "", () => this.medianRow !== undefined && this.context.pick(this.medianRow));
    Object.assign(this.median, { className: "median", hidden: true });
    this.root = element("div", { className: "class-card" }, give, this.median);
  }

  update({ labelled, suggested } = { labelled: 0, suggested: 0 }) {
    const { cloud, picture } = this.context;
    this.counts.textContent = `${counted(labelled)} + ${counted(suggested)}`;
    const row = cloud.medianOf(this.label);
    if (row === this.medianRow) return;
    this.medianRow = row;
    this.median.hidden = row === undefined;
    if (row === undefined) return;
    const title = `The median of ${this.label}: point ${cloud.rows.id[row]}`;
    Object.assign(this.median, { title, ariaLabel: title });
    this.median.replaceChildren(picture?.(row) ?? element("span", {}, element("small", { className: "muted" }, "median"), String(cloud.rows.id[row])));
  }
}

/** @param {ViewContext} context @returns {import("./views.js").View} */
export function labelView(context) {
  const { cloud, labelling } = context;
  const panel = new LabelPanel(context);
  /** @param {number} row */
  const confidence = (row) => suggestionFor(cloud, row).confidence;
  return {
    rows: () => labelling.listedRows(),
    columns: [
      { name: "Suggested", width: "14ch", value: (row) => suggestionFor(cloud, row).label },
      { name: "Confidence", width: "13ch", value: confidence, show: (row) => percent(confidence(row)) },
    ],
    panel: [panel.root],
    labeller: panel,
  };
}
