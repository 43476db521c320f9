// The public API, as the page calls it.

/** @typedef {string|number|bigint|boolean|null} Name */
/** @typedef {{path: string, query?: object, files?: Record<string, Blob>, headers?: Record<string, string>}} Call */

/** Keeps integers past 2^53 exact. A reviver is slow, so it runs only where there may be one. @param {string} text */
function parse(text) {
  if (!/[:[,]-?\d{16,}[,}\]]/.test(text)) return JSON.parse(text);
  return JSON.parse(text, (_, value, context) =>
    Number.isInteger(value) && !Number.isSafeInteger(value) && /^-?\d+$/.test(context?.source) ? BigInt(context.source) : value);
}

/** @param {Name} name */
export const toJson = (name) => (typeof name === "bigint" ? String(name) : JSON.stringify(name));

/** @param {Call} call */
function target({ path, query = {} }) {
  const search = String(new URLSearchParams(Object.entries(query).filter(([, value]) => value !== "")));
  return new URL(search ? `${path}?${search}` : path, document.baseURI).href;
}

/** A lone file is the whole body, so that JSON may carry labels of its own. @param {Call} call */
function body({ files = {} }) {
  if (!files.labels && !files.drop_ids) return files.points && new Blob([files.points]);
  const form = new FormData();
  for (const [name, file] of Object.entries(files)) form.append(name, file);
  return form;
}

/** @param {{code?: string, detail: string, options?: string[], suggestion?: {option: string, value: string}}} problem */
function failure({ code, detail, options, suggestion }) {
  return Object.assign(new Error(code === "unauthorized" ? "this server needs its API key; enter it in the API key field" : detail), { code, options, suggestion });
}

export class Api {
  /** @param {() => string} key */
  constructor(key) {
    this.key = key;
  }

  /** @param {string} method @param {Call} call @param {string} accept @param {AbortSignal} [signal] */
  async send(method, call, accept, signal) {
    const headers = { accept, "depthrank-page": "1", ...call.headers, ...(this.key() && { authorization: `Bearer ${this.key()}` }) };
    const response = await fetch(target(call), { method, headers, signal, body: body(call) }).catch((error) => {
      throw signal?.aborted ? error : new Error("the server cannot be reached, or the file has changed since you chose it");
    });
    if (response.ok) return response;
    const problem = await response.json().catch(() => ({ detail: `the server answered ${response.status}` }));
    throw failure(problem);
  }

  /** @param {string} method @param {Call} call @param {AbortSignal} [signal] */
  async json(method, call, signal) {
    return parse(await (await this.send(method, call, "application/json", signal)).text());
  }

  /** @param {string} method @param {Call} call @param {AbortSignal} signal @param {(stage: string, fraction: number) => void} onProgress */
  async stream(method, call, signal, onProgress) {
    const response = await this.send(method, call, "text/event-stream", signal);
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    let [pieces, name] = [[], ""];
    for (let chunk; !(chunk = await reader.read()).done; ) {
      const [rest, ...lines] = chunk.value.split("\n");
      pieces.push(rest);
      for (const next of lines) {
        const line = pieces.join("");
        pieces = [next];
        if (line.startsWith("event: ")) name = line.slice(7);
        if (!line.startsWith("data: ")) continue;
        const data = parse(line.slice(6));
        if (name === "result") return data;
        if (name === "error") throw failure(data);
        onProgress(data.stage, data.fraction);
      }
    }
    throw new Error("the connection broke before the answer was complete");
  }

  /** The key is left to the shell, so that it never shows on screen. @param {Call} call */
  curl(call) {
    const quote = (text) => `'${text.replaceAll("'", "'\\''")}'`;
    const { points, labels } = call.files ?? {};
    const part = ([name, file]) => `-F ${quote(`${name}=@"${file.name.replace(/["\\]/g, "\\$&")}"`)}`;
    const data = labels ? Object.entries(call.files).map(part) : [points ? `--data-binary ${quote(`@${points.name}`)}` : "-X POST"];
    const key = this.key() ? ['-H "Authorization: Bearer $DEPTHRANK_API_KEY"'] : [];
    return [`curl ${quote(target(call))}`, ...key, ...data].join(" \\\n  ");
  }
}
