// Where a cloud comes from: a file, which is sent with each question, or a stored dataset.

import { toJson } from "./api.js";
import { Cloud } from "./cloud.js";
import { showProgress } from "./status.js";

/** So many exemplars and suspects of each class come with their vectors, for their pictures. */
const PICTURED = 20;
const MOST_GROUPS = 100_000;
const NEIGHBOURS = 10;
/** Of a larger file, the page holds only the columns that are no features. The download still has all. */
const MOST_SHOWN_BYTES = 32e6;
/** A file that takes longer to rank is not sent again for each click on a row. */
const QUICK_MILLISECONDS = 2000;
/** Lists each outlier and the rows to review, all with their reasons. */
const VERDICTS = { order: "input", explain: true, min_outlyingness: 5, review: 50 };

const list = (names) => `[${names.map(toJson)}]`;

/** The verdicts on some rows or all, as the API takes them. @param {Cloud} cloud @param {number[]} [rows] */
function feedbackOn(cloud, rows = [...cloud.verdicts.keys()]) {
  const ids = (verdict) => list(rows.filter((row) => cloud.verdicts.get(row) === verdict).map((row) => cloud.rows.id[row]));
  return `{"outliers":${ids("outlier")},"inliers":${ids("fine")},"forget":${ids(undefined)}}`;
}

class Source {
  /** @param {import("./api.js").Api} api @param {string} name */
  constructor(api, name) {
    Object.assign(this, { api, name, clusters: "", propagate: "" });
  }

  /** @param {object} more @returns {import("./api.js").Call} */
  callWith(more) {
    return { ...this.call, query: { ...this.call.query, clusters: this.clusters, propagate: this.propagate, ...more } };
  }

  /** @param {object} more @param {AbortSignal} signal */
  ask(more, signal) {
    return this.api.stream("POST", this.callWith(more), signal, showProgress);
  }

  /** Asks for all that the views show, less what this cloud turns out not to have. */
  async survey(hasLabels, more, signal) {
    const query = { ...VERDICTS, layout: true, vectors: PICTURED, exemplars: 8, duplicates: MOST_GROUPS, ...more };
    if (hasLabels && !this.clusters) query.suspects = 500;
    for (;;) {
      try {
        return await this.ask(query, signal);
      } catch (error) {
        const optional = ["suspects", "exemplars", "duplicates", "explain", "min_outlyingness", "review", "include"];
        const refused = optional.filter((name) => name in query && error.options?.includes(name));
        if (!refused.length) throw error;
        for (const name of refused) delete query[name];
        if (!query.min_outlyingness) query.top = 1;
      }
    }
  }

  /** The `top` points that a walker from the `ids` meets most, with their scores. */
  async around(ids, top, signal) {
    const call = this.callWith({ clusters: "", propagate: "", feedback: "", teleport: `{"ids":${list(ids)}}`, top });
    const { rankings } = await this.api.json("POST", call, signal);
    return rankings[0].points;
  }

  /** The request for every cell of the `cloud`, with the verdicts. @param {Cloud} cloud */
  downloadCall(cloud) {
    return cloud.scoring ?? this.callWith({ order: "input", explain: Boolean(cloud.rows.reason), include: this.include });
  }
}

export class FileSource extends Source {
  /** @param {import("./api.js").Api} api @param {File} file */
  constructor(api, file) {
    super(api, file.name);
    this.file = file;
  }

  /** @param {Record<string, string>} query @param {AbortSignal} signal */
  preview(query, signal) {
    return this.api.json("POST", { path: "v1/preview", query, files: { points: this.file } }, signal);
  }

  /** @param {Record<string, string>} query @param {File} [labels] @param {?import("./preview.js").Preview} preview */
  async rank(query, labels, preview, signal) {
    const started = performance.now();
    this.call = { path: "v1/rank", query, files: { points: this.file, ...(labels && { labels }) } };
    this.propagate = "";
    this.rolesWithoutLabels = preview?.queryWithoutLabels();
    this.shown = this.file.size <= MOST_SHOWN_BYTES ? "*" : (preview?.otherColumns() ?? "");
    const mayHaveLabels = !preview?.isSettled || preview.roles.includes("label");
    const answer = await this.survey(mayHaveLabels, { include: this.shown }, signal);
    this.isQuick = performance.now() - started < QUICK_MILLISECONDS;
    // Neighbour lists have no cells.
    this.include = answer.graph.dimensions ? "*" : "";
    if (!this.include) this.shown = "";
    return new Cloud(answer);
  }

  /** @param {Cloud} cloud */
  async judge(cloud, signal) {
    this.call.query.feedback = feedbackOn(cloud);
    cloud.rejudge(await this.ask(VERDICTS, signal));
  }

  /** Null if finding them would take long. @param {Cloud} cloud @returns {Promise<?{row: number}[]>} */
  async neighbours(cloud, row, signal) {
    const points = this.isQuick ? await this.around([cloud.rows.id[row]], NEIGHBOURS + 1, signal) : null;
    return points?.map(({ id }) => ({ row: cloud.rowOf(id) })).filter((other) => other.row !== row).slice(0, NEIGHBOURS) ?? null;
  }

  /** With the cells that the page shows and the verdicts so far, and never in place of another dataset. */
  async store(name, cloud, signal) {
    const query = { ...this.call.query, feedback: "", include: this.shown };
    const call = { ...this.call, query, path: `v1/datasets/${name}`, headers: { "if-none-match": "*" } };
    const { version } = await this.api.json("PUT", call, signal).catch((error) => {
      throw error.code === "precondition_failed" ? new Error(`there is a dataset "${name}" already; choose another name`) : error;
    });
    const stored = Object.assign(new StoredSource(this.api, name), { version, clusters: this.clusters, propagate: this.propagate });
    if (cloud.verdicts.size) await stored.change("feedback", feedbackOn(cloud), signal);
    return stored;
  }
}

export class StoredSource extends Source {
  /** @param {import("./api.js").Api} api @param {string} name */
  constructor(api, name) {
    super(api, name);
    this.path = `v1/datasets/${encodeURIComponent(name)}`;
    this.call = { path: `${this.path}/rank` };
    this.include = "";
    this.lookUp = (id, signal) => api.json("GET", { path: `${this.path}/points/${encodeURIComponent(id)}` }, signal);
  }

  async rank(signal) {
    const { version, labels, columns } = await this.api.json("GET", { path: this.path }, signal);
    this.version = version;
    this.propagate = "";
    const cloud = new Cloud(await this.survey(labels.length > 0, {}, signal), columns);
    const { outliers, inliers } = await this.api.json("GET", { path: `${this.path}/feedback` }, signal);
    for (const id of outliers) cloud.verdicts.set(cloud.rowOf(id), "outlier");
    for (const id of inliers) cloud.verdicts.set(cloud.rowOf(id), "fine");
    cloud.verdicts.delete(undefined);
    return cloud;
  }

  /** Each verdict is stored at once, even if the next key cancels the wait for the new order. @param {Cloud} cloud */
  async judge(cloud, signal, row) {
    await this.changeInTurn("feedback", feedbackOn(cloud, [row]));
    cloud.rejudge(await this.ask(VERDICTS, signal));
  }

  /** @param {Cloud} cloud @returns {Promise<{row: number, distance: ?number}[]>} */
  async neighbours(cloud, row, signal) {
    const { neighbors } = await this.lookUp(cloud.rows.id[row], signal);
    const found = neighbors.map(({ id, distance }) => ({ row: cloud.rowOf(id), distance }));
    return found.filter((other) => other.row !== undefined).slice(0, NEIGHBOURS);
  }

  /** The `top` points that are most like the `positive` ids and unlike the `negative` ones. */
  async similar(positive, negative, top, signal) {
    const files = { points: new Blob([`{"positive":${list(positive)},"negative":${list(negative)},"top":${top}}`]) };
    return (await this.api.json("POST", { path: `${this.path}/similar`, files }, signal)).points;
  }

  /** Scores a file's rows, and tests them together for drift. @param {File} file */
  async compare(file, signal) {
    const files = { points: file };
    const comparison = await this.api.stream("POST", { path: `${this.path}/compare`, files }, signal, showProgress);
    const query = { order: "input", nearest: 1, explain: true, include: "*", weighting: "density" };
    const scoring = { path: `${this.path}/score`, query, files };
    const shown = { ...scoring, query: { ...query, include: file.size <= MOST_SHOWN_BYTES ? "*" : "" } };
    return Object.assign(new Cloud(await this.api.stream("POST", shown, signal, showProgress)), { scoring, comparison });
  }

  /** @param {Cloud} cloud */
  async apply(cloud, signal) {
    const isStored = (row) => cloud.rows.x[row] !== null;
    const ids = (rows) => list(rows.map((row) => cloud.rows.id[row]));
    const relabelled = [...cloud.relabelled.keys()].filter(isStored);
    const dropped = [...cloud.dropped].filter(isStored);
    const labels = list(relabelled.map((row) => cloud.label(row)));
    if (relabelled.length) await this.change("points", `{"ids":${ids(relabelled)},"labels":${labels}}`, signal);
    if (dropped.length) await this.change("points/delete", `{"ids":${ids(dropped)}}`, signal);
  }

  /** Only to the version that was looked at. @param {string} route @param {string} json */
  async change(route, json, signal) {
    const call = { path: `${this.path}/${route}`, headers: { "if-match": `"${this.version}"` }, files: { points: new Blob([json]) } };
    ({ version: this.version } = await this.api.json("POST", call, signal).catch(changedMeanwhile));
  }

  /** After the changes that are under way, since each needs the version of the last. @param {string} route @param {string} json */
  changeInTurn(route, json) {
    const store = () => this.change(route, json);
    return (this.storing = (this.storing ?? Promise.resolve()).then(store, store));
  }

  /** The page's edits go by row, so they fit only the version that was looked at. @param {Cloud} cloud */
  downloadCall(cloud) {
    return { ...super.downloadCall(cloud), headers: cloud.scoring ? {} : { "if-match": `"${this.version}"` } };
  }
}

/** @param {Error} error */
function changedMeanwhile(error) {
  throw error.code === "precondition_failed" ? new Error("the dataset has changed since you opened it; rank again") : error;
}
