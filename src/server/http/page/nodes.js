// Nodes: a square each by failure domain, and a table of those that are asked for or need attention.

import { counted, html, legible, note, number, show, size, table } from "./dom.js";
import { labelOf, shade, share } from "./load.js";

/** @type {Condition[]} The most pressing first. What does not fit on the page is left off from the other end. */
const CONDITIONS = ["down", "out", "full", "draining", "maintenance", "drained", "active"];
const MOST_DOMAINS = 250;
const MOST_CELLS = 12000;
const MOST_ROWS = 50;
/** Beyond this many nodes the squares are small. */
const ROOMY = 600;

const collator = new Intl.Collator("en", { numeric: true });

/** @param {StorageNode} node */
const urgency = (node) => CONDITIONS.indexOf(node.condition);

/** @type {(a: StorageNode, b: StorageNode) => number} */
const byUrgency = (a, b) => urgency(a) - urgency(b);

/** @type {(members: StorageNode[], key: string) => void} */
export function showDomains(members, key) {
  const domains = domainsOf(members, key);
  const shown = domains.slice(0, MOST_DOMAINS).sort(([a], [b]) => collator.compare(a, b));
  const room = members.length > MOST_CELLS ? Math.floor(MOST_CELLS / shown.length) : MOST_CELLS;
  const squares = members.length > ROOMY ? "small" : "";
  const rows = shown.map(([name, nodes]) => domain(name, nodes, room, squares));
  if (domains.length > shown.length) rows.push(note(`And ${counted(domains.length - shown.length, "more domain")}.`));
  show("domains", rows.length ? rows : [note("The pool has no nodes.")]);
  show("domains-title", [key ? `Nodes by ${key}` : "Nodes"]);
  show("node-legend", legend(members));
}

/** @type {(members: StorageNode[], key: string) => [string, StorageNode[]][]} */
function domainsOf(members, key) {
  /** @type {Map<string | undefined, StorageNode[]>} */
  const domains = new Map();
  for (const node of members.toSorted(byUrgency)) {
    const value = labelOf(node, key);
    const nodes = domains.get(value) ?? [];
    nodes.push(node);
    domains.set(value, nodes);
  }
  return [...domains].map(([value, nodes]) => [value ?? (key ? `no ${key}` : "all"), nodes]);
}

/** @type {(name: string, nodes: StorageNode[], room: number, squares: string) => Element} */
function domain(name, nodes, room, squares) {
  const replicas = nodes.reduce((sum, node) => sum + node.replicas, 0);
  const cells = nodes.slice(0, room).map(cell);
  if (nodes.length > room) cells.push(note(`and ${number(nodes.length - room)} more`));
  return html("div", { class: "domain" }, [
    html("strong", { title: legible(name) }, [name]),
    html("div", { class: `cells ${squares}` }, cells),
    note(`${counted(nodes.length, "node")} · ${counted(replicas, "replica")}`),
  ]);
}

/** @param {StorageNode} node */
const cell = (node) =>
  html("i", {
    class: `cell ${node.condition === "active" ? shade(node.load) : node.condition}`,
    title: `${legible(node.id)}: ${node.condition}, ${share(node.load)} of its share`,
    "data-node": node.id,
  });

/** @param {StorageNode[]} members */
function legend(members) {
  const swatch = (/** @type {string} */ kind) => html("i", { class: `cell ${kind}` });
  const seen = CONDITIONS.filter((kind) => kind !== "active" && members.some((node) => node.condition === kind));
  return [
    html("li", {}, ["light", ...[0, 0.9, 1, 1.1, 2].map(shade).map(swatch), "heavy"]),
    ...seen.map((kind) => html("li", {}, [swatch(kind), kind])),
  ];
}

/** @param {StorageNode} node */
const labelsOf = (node) =>
  Object.entries(node.labels)
    .map(([key, value]) => `${key}=${value}`)
    .join(", ");

/** @type {(nodes: StorageNode[], query: string) => void} */
export function showFound(nodes, query) {
  const words = query.trim().toLowerCase();
  /** @param {StorageNode} node */
  const fits = (node) =>
    words
      ? `${node.id} ${node.condition} ${labelsOf(node)}`.toLowerCase().includes(words)
      : node.condition !== "active";
  const found = nodes.filter(fits).sort((a, b) => Number(b.id === query) - Number(a.id === query) || byUrgency(a, b));
  const part = found.length > MOST_ROWS ? `${MOST_ROWS} of ` : "";
  const title = `${part}${counted(found.length, "node")} ${words ? "found" : "to keep an eye on"}`;
  show("found-title", [found.length || words ? title : "Every node is active"]);
  const headings = ["Node", "Condition", "Labels", "Waits for", ">Weight", ">Replicas", ">Bytes", ">Incoming"];
  show("found", found.length ? [table(headings, found.slice(0, MOST_ROWS).map(row))] : []);
}

/** @param {StorageNode} node */
const row = (node) => [
  node.id,
  html("span", { class: `badge ${node.condition}` }, [node.condition]),
  labelsOf(node),
  node.waiting_for ?? "",
  String(node.weight),
  number(node.replicas),
  size(node.bytes),
  number(node.incoming),
];
