// Stores some points, then asks how typical two new ones are. Needs Node 18 or a browser.
const url = globalThis.process?.env.DEPTHRANK_URL ?? "http://127.0.0.1:8080";

/**
 * Sends a request about the example's dataset, and returns the parsed answer.
 * @param {string} method
 * @param {string} path
 * @param {object} [body]
 */
async function call(method, path, body) {
  const headers = { "content-type": "application/json" };
  const response = await fetch(`${url}/v1/datasets/example-grid${path}`, { method, headers, body: JSON.stringify(body) });
  if (!response.ok) throw new Error((await response.json()).detail);
  return response.status === 204 ? null : response.json();
}

const points = Array.from({ length: 441 }, (_, index) => [index % 21, Math.floor(index / 21)]);
await call("PUT", "", { points });
const answer = await call("POST", "/score", { points: [[10.2, 9.9], [40, 40]], ids: ["middle", "far"] });
for (const { id, depth } of answer.points) console.log(`${id}: ${depth > 0.05 ? "typical" : "outlying"}`);
await call("DELETE", "");
