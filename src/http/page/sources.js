// Where a cloud comes from: a file, which is sent with each question, or a stored dataset.

import { toJson } from "./api.js";
import { Cloud } from "./cloud.js";
import { showProgress } from "./status.js";
import { Vectors } from "./vectors.js";

/** So many points at each end of a ranking come with their vectors. */
const ENDS = 20;
/** Up to so many numbers, all vectors are fetched. */
const MOST_NUMBERS = 6e6;
const MOST_GROUPS = 100_000;
const AROUND = 200;

/** @typedef {{cloud: Cloud, vectors: Vectors, features: string[]}} Ranked */

class Source {
  /** @param {import("./api.js").Api} api @param {string} name */
  constructor(api, name) {
    Object.assign(this, { api, name });
  }

  /** @param {object} more @param {AbortSignal} signal */
  ask(more, signal) {
    return this.api.stream("POST", { ...this.call, query: { ...this.call.query, ...more } }, signal, showProgress);
  }

  /** Asks for all that the views show, less what this cloud turns out not to have. */
  async survey(signal, hasLabels) {
    const query = { order: "input", layout: true, top: 1, bottom: ENDS, vectors: ENDS, exemplars: 8, duplicates: MOST_GROUPS };
    if (hasLabels) query.suspects = 500;
    for (;;) {
      try {
        return await this.ask(query, signal);
      } catch (error) {
        const refused = ["suspects", "exemplars", "duplicates"].filter((name) => name in query && error.message.includes(`\`${name}\``));
        if (!refused.length) throw error;
        for (const name of refused) delete query[name];
      }
    }
  }

  /** A single ranking of all points, in which the walker goes nowhere, lists every vector. */
  async completeVectors(vectors, { scaling = {}, unscaled = {} }, signal) {
    const { graph, rankings, encoded } = vectors.cloud.answer;
    if (encoded || !graph.dimensions || graph.points * graph.dimensions > MOST_NUMBERS) return;
    const query = { ...unscaled, teleport: `{"ids":[${toJson(rankings[0].median.id)}]}`, teleport_probability: 1, vectors: graph.points };
    vectors.complete((await this.ask(query, signal)).rankings[0].points, scaling);
  }

  /** Lets the `cloud` ask for its table's cells, by repeating the `call` that it came from. @param {Cloud} cloud */
  offerTable(cloud, call) {
    const withCells = { ...call, query: { ...call.query, order: "input", include: "*" } };
    if (cloud.answer.input) cloud.fetchTable = async (signal) => (await this.api.send("POST", withCells, "text/csv", signal)).text();
  }

  /** The ids that a walker from `id` meets most. */
  async around(id, signal) {
    const answer = await this.ask({ teleport: `{"ids":[${toJson(id)}]}`, top: AROUND }, signal);
    return answer.rankings[0].points.map((point) => point.id);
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

  /** @param {Record<string, string>} query @param {File} [labels] @param {boolean} mayHaveLabels @returns {Promise<Ranked>} */
  async rank(query, labels, mayHaveLabels, signal) {
    this.call = { path: "v1/rank", query, files: { points: this.file, ...(labels && { labels }) } };
    const answer = await this.survey(signal, mayHaveLabels);
    const { k, metric, standardize, ...reading } = query;
    const others = answer.input?.ignored_columns.length && (await this.preview({ ...reading, other_cells: true }, signal)).other_cells;
    const cloud = new Cloud(answer, others || {});
    this.offerTable(cloud, this.call);
    const vectors = new Vectors(cloud, null);
    await this.completeVectors(vectors, { scaling: { metric, standardize }, unscaled: { metric: "", standardize: "" } }, signal);
    return { cloud, vectors, features: answer.input?.columns ?? [] };
  }

  /** Never in place of another dataset. @param {string} name */
  async store(name, signal) {
    const call = { ...this.call, path: `v1/datasets/${name}`, headers: { "if-none-match": "*" } };
    const { version } = await this.api.json("PUT", call, signal).catch((error) => {
      throw error.code === "precondition_failed" ? new Error(`there is a dataset "${name}" already; choose another name`) : error;
    });
    return Object.assign(new StoredSource(this.api, name), { version });
  }
}

export class StoredSource extends Source {
  /** @param {import("./api.js").Api} api @param {string} name */
  constructor(api, name) {
    super(api, name);
    this.path = `v1/datasets/${encodeURIComponent(name)}`;
    this.call = { path: `${this.path}/rank` };
    this.lookUp = (id) => api.json("GET", { path: `${this.path}/points/${encodeURIComponent(id)}` });
  }

  /** @param {Cloud} [earlier] whose other columns are kept, since a dataset does not store them @returns {Promise<Ranked>} */
  async rank(earlier, signal) {
    const { version, labels, columns } = await this.api.json("GET", { path: this.path }, signal);
    this.version = version;
    const answer = await this.survey(signal, labels.length > 0);
    const carried = ([name, cells]) => [name, answer.rows.id.map((id) => cells[earlier.rowOf(id)] ?? null)];
    const cloud = new Cloud(answer, Object.fromEntries(Object.entries(earlier?.otherCells ?? {}).map(carried)));
    const vectors = new Vectors(cloud, this.lookUp);
    await this.completeVectors(vectors, {}, signal);
    return { cloud, vectors, features: columns };
  }

  /** @param {File} file @returns {Promise<Ranked>} */
  async score(file, signal) {
    const call = { path: `${this.path}/score`, query: { order: "input" }, files: { points: file } };
    const cloud = new Cloud(await this.api.stream("POST", call, signal, showProgress), {});
    this.offerTable(cloud, call);
    return { cloud, vectors: new Vectors(cloud, null), features: [] };
  }

  /** Only to the version that was looked at. @param {Cloud} cloud */
  async apply(cloud, signal) {
    const list = (names) => `[${names.map(toJson)}]`;
    const isStored = (row) => cloud.rows.x[row] !== null;
    const ids = (rows) => list(rows.map((row) => cloud.rows.id[row]));
    const change = async (route, json) => {
      const call = { path: `${this.path}/${route}`, headers: { "if-match": `"${this.version}"` }, files: { points: new Blob([json]) } };
      ({ version: this.version } = await this.api.json("POST", call, signal).catch((error) => {
        throw error.code === "precondition_failed" ? new Error("the dataset has changed since you opened it; download your edits, or rank again") : error;
      }));
    };
    const [relabelled, dropped] = [[...cloud.relabelled.keys()].filter(isStored), [...cloud.dropped].filter(isStored)];
    if (relabelled.length) await change("points", `{"ids":${ids(relabelled)},"labels":${list(relabelled.map((row) => cloud.label(row)))}}`);
    if (dropped.length) await change("points/delete", `{"ids":${ids(dropped)}}`);
  }
}
