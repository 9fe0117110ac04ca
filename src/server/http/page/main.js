// Polls the daemon, and keeps what the viewer has chosen.

import { showLoad, showRisk } from "./charts.js";
import { byId, show, withCommands } from "./dom.js";
import { showGroups } from "./groups.js";
import { membersOf } from "./load.js";
import { connectControls, showMoves } from "./moves.js";
import { showDomains, showFound } from "./nodes.js";
import { showHealth, showOverview } from "./overview.js";

const POLL_MS = 3000;
const PATIENCE_MS = 15000;
const FIRST_GROUPS = 24;

const search = /** @type {HTMLInputElement} */ (byId("search"));
/** @type {{ cluster: Cluster, pool: Pool | undefined, detail: PoolDetail | undefined, at: Date } | undefined} */
let latest;
let groupsShown = FIRST_GROUPS;
/** Counts the polls, so that one that has been overtaken is dropped. */
let polls = 0;

/**
 * Calls the daemon, and fails with its own words.
 * @param {string} path
 * @param {RequestInit} options
 */
async function ask(path, options = {}) {
  // The page's own address may hold a password, which fetch would refuse.
  const url = new URL(path, location.origin + location.pathname);
  const response = await fetch(url, { ...options, signal: AbortSignal.timeout(PATIENCE_MS) }).catch(() => {
    throw new Error("The daemon does not answer.");
  });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

/** @param {MovesChange} change */
async function configureMoves(change) {
  const headers = { "content-type": "application/json" };
  try {
    // Under the page's own referrer policy, some browsers would not name the origin, which the daemon checks.
    return await ask("page/moves", {
      method: "POST",
      headers,
      body: JSON.stringify(change),
      referrerPolicy: "same-origin",
    });
  } finally {
    poll();
  }
}

async function gather() {
  const cluster = /** @type {Cluster} */ (await ask("page/cluster.json"));
  const caller = /** @type {Caller} */ (await ask("page/caller.json"));
  const chosen = new URLSearchParams(location.hash.slice(1)).get("pool");
  const { pools } = cluster;
  const pool = pools.find(({ name }) => name === chosen) ?? pools.find(({ objects }) => objects > 0) ?? pools[0];
  const detail = pool && (await ask(`page/pool.json?${new URLSearchParams({ name: pool.name })}`));
  return { cluster, caller, pool, detail: /** @type {PoolDetail | undefined} */ (detail), at: new Date() };
}

async function poll() {
  const turn = ++polls;
  const outcome = await gather().catch((/** @type {Error} */ error) => error);
  if (turn !== polls) return;
  // A hidden tab gets no animation frames, and so asks nothing of the daemon.
  setTimeout(() => requestAnimationFrame(() => turn === polls && poll()), POLL_MS);
  byId("outage").hidden = !(outcome instanceof Error);
  byId("main").classList.toggle("stale", outcome instanceof Error);
  if (outcome instanceof Error) {
    const since = latest ? ` What follows is from ${latest.at.toLocaleTimeString()}.` : "";
    show("outage", withCommands(outcome.message.trim() + since));
    showHealth("", "No current view");
  } else {
    latest = outcome;
    showOverview(outcome.cluster, outcome.pool);
    showMoves(outcome.cluster, outcome.caller);
    showPool();
  }
}

function showPool() {
  if (!latest) return;
  const { cluster, pool, detail } = latest;
  const members = membersOf(cluster.nodes, pool);
  byId("main").hidden = false;
  byId("pool").hidden = !detail;
  showRisk(detail?.risk ?? null);
  showLoad(members);
  showDomains(members, pool?.domain || Object.keys(pool?.at_most ?? {}).at(-1) || "");
  showChoices();
}

/** What depends on the search, which must follow each key at any size. */
function showChoices() {
  if (!latest) return;
  showFound(membersOf(latest.cluster.nodes, undefined), search.value);
  showGroups(latest.detail?.groups ?? [], groupsShown, search.value);
}

search.addEventListener("input", showChoices);
byId("more-groups").addEventListener("click", () => {
  groupsShown *= 10;
  showChoices();
});
document.addEventListener("click", ({ target }) => {
  const id = target instanceof HTMLElement ? target.dataset.node : undefined;
  if (!id) return;
  search.value = id.replace(/[\r\n].*/s, "");
  showChoices();
  byId("found").scrollIntoView({ block: "nearest" });
});
connectControls(configureMoves);
addEventListener("hashchange", poll);
poll();
