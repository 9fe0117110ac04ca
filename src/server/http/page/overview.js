// The cluster as a whole: its health, figures, problems and pools.

import { byId, counted, duration, html, legible, note, number, show, size, table, withCommands } from "./dom.js";

const VERDICTS = { critical: "Critical", warning: "Needs attention", info: "Healthy" };

/** @type {(tone: string, words: string) => void} */
export function showHealth(tone, words) {
  byId("health").className = `badge ${tone}`;
  show("health", [words]);
  document.title = `${words} · copyset`;
}

/** @type {(cluster: Cluster, chosen: Pool | undefined) => void} */
export function showOverview(cluster, chosen) {
  const worst = cluster.problems[0]?.severity ?? "info";
  const needsAction = cluster.waiting.some(({ remedy }) => remedy !== "");
  if (worst === "info" && needsAction) showHealth("info", "Moves are waiting");
  else showHealth(worst === "info" ? "good" : worst, VERDICTS[worst]);
  show("identity", [`cluster ${cluster.id} · revision ${number(cluster.revision)} · version ${cluster.version}`]);
  show("figures", figures(cluster));
  show("problems", cluster.problems.map(problem));
  show("pools", [cluster.pools.length ? pools(cluster.pools, chosen) : note("There is no pool.")]);
}

/** @param {Cluster} cluster */
function figures({ nodes, pools, moving, settings, drain_seconds }) {
  /** @param {"objects" | "bytes" | "copysets" | "misplaced" | "degraded" | "lost"} key */
  const total = (key) => pools.reduce((sum, pool) => sum + pool[key], 0);
  const conditions = ["down", "out", "draining", "drained", "full", "maintenance"]
    .map((condition) => ({ condition, count: nodes.filter((node) => node.condition === condition).length }))
    .filter(({ count }) => count > 0)
    .map(({ condition, count }) => `${number(count)} ${condition === "maintenance" ? "in maintenance" : condition}`);
  const [degraded, lost] = [total("degraded"), total("lost")];
  const repairSeconds = Math.max(0, ...pools.map((pool) => pool.repair_seconds));
  const states = conditions.join(", ") || (nodes.length ? "all active" : "none yet");
  const stored = `${size(total("bytes"))} on ${counted(total("copysets"), "copyset")}`.trim();
  return [
    figure("Nodes", nodes.length, states + timeLeft("drain", drain_seconds), ""),
    figure("Objects", total("objects"), stored, ""),
    figure(
      "Short of replicas",
      degraded,
      `${lost ? number(lost) : "none"} lost${timeLeft("repair", repairSeconds)}`,
      lost ? "critical" : degraded ? "warning" : "",
    ),
    figure("Moves", moving, settings.paused ? "paused" : `${counted(total("misplaced"), "object")} out of place`, ""),
  ];
}

/** @type {(work: string, seconds: number) => string} */
const timeLeft = (work, seconds) => (seconds ? ` · ${work} ends in about ${duration(seconds)}` : "");

/** @param {Pool} pool */
function rules({ replicas, data_shards, domain, at_most }) {
  const limits = Object.entries(at_most).map(([label, most]) => `at most ${most} per ${label}`);
  const redundancy = data_shards ? `${data_shards}+${replicas - data_shards} shards` : replicas;
  return [redundancy, ...(domain ? [`one per ${domain}`] : []), ...limits].join(", ");
}

/** @type {(name: string, value: number, detail: string, tone: string) => Element} */
const figure = (name, value, detail, tone) =>
  html("section", {}, [html("h3", {}, [name]), html("p", { class: `figure ${tone}` }, [number(value)]), note(detail)]);

/** @param {Problem} problem */
const problem = ({ severity, summary, remedy }) =>
  html("p", { class: `problem ${severity}` }, [
    html("strong", {}, [summary]),
    html("span", { class: "quiet" }, withCommands(remedy)),
  ]);

/** @type {(pools: Pool[], chosen: Pool | undefined) => Element} */
function pools(pools, chosen) {
  /** @param {Pool} pool */
  const link = (pool) => {
    const href = `#${new URLSearchParams({ pool: pool.name })}`;
    return html("a", { href, title: legible(pool.name), "aria-current": String(pool === chosen) }, [pool.name]);
  };
  return table(
    ["Pool", "Strategy", "Replicas", ">Nodes", ">Copysets", ">Objects", ">Out of place", ">Short", ">Lost", ">Bytes"],
    pools.map((pool) => [
      link(pool),
      pool.mirror_only ? `${pool.strategy}, only mirrored` : pool.strategy,
      rules(pool),
      ...[pool.nodes, pool.copysets, pool.objects, pool.misplaced, pool.degraded, pool.lost].map(number),
      size(pool.bytes),
    ]),
  );
}
