// The labelling loop: the labels that the user gives, the server's suggestions for the other rows, and the next row to label.

import { splitColumns } from "./cloud.js";
import { keyOf } from "./dom.js";
import { storeLabels } from "./label-upload.js";

/** @typedef {import("./api.js").Name} Name */
/** @typedef {import("./cloud.js").Cloud} Cloud */
/** @typedef {import("./label-upload.js").Source} Source */

/** The number of rows to label that one round asks for, besides those that were passed over. */
const BATCH_SIZE = 10;
/** The maximum `label_next` of one round. Beyond it, the least confident rows are offered. */
const MAX_BATCH_SIZE = 200;
/** If a round takes longer, the next row comes from the current batch, and does not wait for the last label's effect. */
const MAX_WAIT_MILLISECONDS = 700;

export class Labelling {
  /** @param {Cloud} cloud */
  constructor(cloud) {
    this.cloud = cloud;
    /** The rows that the user has labelled or skipped, in order, each with the label that it had. @type {{row: number, before: Name, isSkip: boolean}[]} */
    this.history = [];
    /** @type {Set<number>} */
    this.skipped = new Set();
    /** The rows whose labels the source does not have yet. @type {Set<number>} */
    this.unsaved = new Set();
    /** The rows to label next, the most useful first. @type {number[]} */
    this.batch = [];
    /** All rows, the least confident suggestion first. @type {number[]} */
    this.byConfidence = cloud.all;
    /** Counts the changes that call for a round. */
    this.version = 0;
    /** The version that the suggestions belong to. */
    this.answeredVersion = 0;
    this.isWaitingForBatch = true;
    this.roundMilliseconds = 0;
    /** That of the running update. @type {?AbortSignal} */
    this.signal = null;
    /** The last call of `save`. @type {Promise<void>} */
    this.saving = Promise.resolve();
  }

  get isStale() {
    return this.answeredVersion < this.version;
  }

  get isUpdating() {
    return this.signal?.aborted === false;
  }

  /** The rows that have a label from this loop, the latest first. */
  get labelledRows() {
    const rows = this.history.filter(({ isSkip }) => !isSkip).map(({ row }) => row);
    return [...new Set(rows.reverse())].filter((row) => this.cloud.label(row) !== null);
  }

  /** Calls for the first round. */
  start() {
    this.version ||= 1;
  }

  /** Whether the row is in the graph, which one with a missing value may not be. @param {number} row */
  accepts(row) {
    return this.cloud.rows.x?.[row] !== null;
  }

  /** Whether the row may be offered for labelling. @param {number} row */
  isOpen(row) {
    return this.cloud.label(row) === null && this.accepts(row) && !this.skipped.has(row) && !this.cloud.dropped.has(row);
  }

  /** The row to label next. There is none while a batch is awaited, or if no row is open. */
  next() {
    return this.isWaitingForBatch ? undefined : this.batch.find((row) => this.isOpen(row));
  }

  /** All rows: the batch, the other open ones by rising confidence, the user's latest labels, and the rest. */
  listedRows() {
    const open = [...this.batch, ...this.byConfidence].filter((row) => this.isOpen(row));
    return [...new Set([...open, ...this.labelledRows, ...this.cloud.all])];
  }

  /** The class that has this name, or else a new one. It is an integer only among integers. @param {string} text @returns {Name} */
  classNamed(text) {
    const name = text.trim().normalize();
    /** @type {Name[]} */
    const classes = this.cloud.classes;
    const areIntegers = classes.length > 0 && classes.every((label) => typeof label === "number");
    const created = areIntegers && /^(0|-?[1-9]\d{0,14})$/.test(name) ? Number(name) : name;
    return classes.find((label) => String(label) === name) ?? created;
  }

  /** @param {number} row @param {Name} label null removes the row's label */
  give(row, label) {
    this.history.push({ row, before: this.cloud.rows.label[row], isSkip: false });
    this.setLabel(row, label);
    if (this.roundMilliseconds <= MAX_WAIT_MILLISECONDS || this.next() === undefined) this.isWaitingForBatch = true;
  }

  /** @param {number} row */
  skip(row) {
    if (this.isOpen(row)) {
      this.history.push({ row, before: null, isSkip: true });
      this.skipped.add(row);
    }
    if (this.next() === undefined) {
      this.isWaitingForBatch = true;
      this.version++;
    }
  }

  /** Takes back the last label or skip, and returns its row. */
  undo() {
    const step = this.history.pop();
    if (!step) return undefined;
    if (step.isSkip) this.skipped.delete(step.row);
    else this.setLabel(step.row, step.before);
    this.batch.unshift(step.row);
    return step.row;
  }

  /** Gives the labels of an earlier loop on the same file. @param {Labelling} earlier */
  inherit(earlier) {
    for (const row of earlier.labelledRows.reverse()) this.give(row, earlier.cloud.rows.label[row]);
  }

  /** Notes that the source has lost the labels, so that the next round sends them again. */
  markUnsaved() {
    for (const row of this.labelledRows) this.unsaved.add(row);
    if (this.version) this.version++;
  }

  /** @param {number} row @param {Name} label */
  setLabel(row, label) {
    const { cloud } = this;
    cloud.rows.label[row] = label;
    cloud.relabelled.delete(row);
    // Classes keep their order, and so their colours.
    const used = new Set([...cloud.rows.label, ...cloud.relabelled.values()]);
    cloud.classes = [...new Set([...cloud.classes, label])].filter((own) => own !== null && used.has(own));
    cloud.hasLabels = cloud.classes.length > 0;
    if (!cloud.hasLabels) cloud.propagated = null;
    this.unsaved.add(row);
    this.version++;
  }

  /** Hands the new labels to the source, after any earlier ones. What fails is sent again by the next call. @param {Source} source */
  save(source) {
    const send = async () => {
      const { label } = this.cloud.rows;
      const labels = new Map([...this.unsaved].map((row) => [row, label[row]]));
      if (labels.size) await storeLabels(source, this.cloud, labels);
      for (const [row, sent] of labels) {
        if (label[row] === sent) this.unsaved.delete(row);
      }
    };
    this.saving = this.saving.then(send, send);
    return this.saving;
  }

  /**
   * Runs rounds until the suggestions follow from every label. Labels that are given during one round share the next.
   * @param {Source} source
   * @param {AbortSignal} signal
   * @param {() => void} onChange
   */
  async update(source, signal, onChange) {
    this.signal = signal;
    try {
      while (this.isStale) {
        await this.runRound(source, signal);
        if (this.isStale) onChange();
      }
    } finally {
      if (this.signal === signal) {
        this.signal = null;
        onChange();
      }
    }
  }

  /** @param {Source} source @param {AbortSignal} signal */
  async runRound(source, signal) {
    const { cloud, version } = this;
    const started = performance.now();
    const hasLabels = cloud.all.some((row) => cloud.rows.label[row] !== null && this.accepts(row));
    await this.save(source);
    signal.throwIfAborted();
    // A label that was given or taken back while saving may not have reached the source.
    if (version !== this.version) return;

    source.propagate = hasLabels ? "true" : "";
    const passedOver = this.skipped.size + cloud.dropped.size + cloud.relabelled.size;
    const count = Math.min(BATCH_SIZE + passedOver, MAX_BATCH_SIZE);
    const answer = await source.survey(false, { layout: "", duplicates: "", vectors: "", label_next: count }, signal);
    this.takeSuggestions(answer);
    this.answeredVersion = version;
    this.roundMilliseconds = performance.now() - started;
    // A batch that was chosen without the latest label could hold a row like the one that has just got it.
    if (this.isWaitingForBatch && !this.isStale) this.takeBatch(answer.label_next);
  }

  /** @param {{rows: object}} answer */
  takeSuggestions(answer) {
    const { cloud } = this;
    cloud.rerank(answer);
    const { id, suggested_label, confidence } = splitColumns(answer.rows).results;
    if (!confidence) {
      cloud.propagated = null;
      this.byConfidence = cloud.all;
      return;
    }
    // A dataset that was stored from this file lacks its skipped rows, so rows are matched by id.
    const positions = new Map(id.map((/** @type {Name} */ own, /** @type {number} */ position) => [keyOf(own), position]));
    const inCloudOrder = (/** @type {unknown[]} */ column) =>
      cloud.rows.id.map((/** @type {Name} */ own) => column[positions.get(keyOf(own))] ?? null);
    const propagated = { label: inCloudOrder(suggested_label), confidence: inCloudOrder(confidence) };
    cloud.propagated = propagated;
    this.byConfidence = cloud.all.toSorted((a, b) => (propagated.confidence[a] ?? 1) - (propagated.confidence[b] ?? 1));
  }

  /** @param {{id: Name}[]} points */
  takeBatch(points) {
    const chosen = points.flatMap(({ id }) => this.cloud.rowOf(id) ?? []).filter((row) => this.isOpen(row));
    this.batch = (chosen.length ? chosen : this.byConfidence.filter((row) => this.isOpen(row))).slice(0, BATCH_SIZE);
    this.isWaitingForBatch = false;
  }
}
