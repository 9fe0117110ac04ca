// Moves: their settings, what waits, what is under way, and the controls of an administrator.

import { byId, duration, html, note, number, show, size, table, withCommands } from "./dom.js";

const perSource = /** @type {HTMLInputElement} */ (byId("per-source"));
const timeWindow = /** @type {HTMLInputElement} */ (byId("window"));

/** @type {(cluster: Cluster, caller: Caller) => void} */
export function showMoves(cluster, caller) {
  const more = cluster.moving > cluster.moves.length;
  show("moves-title", [more ? `Moves: ${cluster.moves.length} of ${number(cluster.moving)}` : "Moves"]);
  show("move-settings", [describe(cluster.settings)]);
  show("waiting", cluster.waiting.length ? [waitingTable(cluster.waiting)] : []);
  show("moves", [cluster.moves.length ? movesTable(cluster.moves) : note("Nothing is moving.")]);
  byId("controls").hidden = !caller.may_change;
  showControls(cluster.settings);
}

/** @param {MoveSettings} settings */
function describe(settings) {
  const pause = settings.cancelled ? "Paused and cancelled" : "Paused";
  const parts = [
    settings.paused ? pause : "Running",
    `at most ${number(settings.per_node)} to a node`,
    `${number(settings.per_source || settings.per_node)} from a source`,
  ];
  if (settings.per_second) parts.push(`${number(settings.per_second)} a second`);
  if (settings.bytes_per_second) parts.push(`${size(settings.bytes_per_second)} a second`);
  parts.push(`planned moves start ${settings.window ? `in the window ${settings.window}` : "at any time"}`);
  return parts.join(" · ");
}

/** @param {Waiting[]} waiting */
const waitingTable = (waiting) =>
  table(
    ["Waiting", "Pool", "Waits for", "What to do"],
    waiting.map((entry) => [
      entry.reason,
      entry.pool,
      entry.waits_for,
      html("span", {}, withCommands(entry.remedy || "It only needs time.")),
    ]),
  );

/** @param {Move[]} moves */
const movesTable = (moves) =>
  table(
    ["Object", "Pool", "Reason", "Held by", "Copying to", "Last error", "Waits for", ">For"],
    moves.map((move) => [
      move.object,
      move.pool,
      move.reason,
      move.holders.join(", "),
      move.incoming.join(", "),
      move.error,
      move.waits_for || (move.incoming.length ? "" : "its next try"),
      duration(move.seconds),
    ]),
  );

/** @param {MoveSettings} settings */
function showControls(settings) {
  byId("pause").toggleAttribute("disabled", settings.paused);
  byId("cancel").toggleAttribute("disabled", settings.cancelled);
  byId("resume").toggleAttribute("disabled", !settings.paused);
  showSetting(perSource, settings.per_source ? String(settings.per_source) : "");
  showSetting(timeWindow, settings.window);
}

/**
 * A refresh must not undo what is being typed, so a field is written only when its setting has changed.
 * @param {HTMLInputElement} field
 * @param {string} setting
 */
function showSetting(field, setting) {
  if (field.defaultValue === setting) return;
  field.defaultValue = setting;
  field.value = setting;
}

/** @type {(tone: string, words: string) => void} */
function showOutcome(tone, words) {
  byId("outcome").className = `problem ${tone}`;
  byId("outcome").hidden = false;
  show("outcome", [words]);
}

/** @param {(change: MovesChange) => Promise<{ cancelled_copies: number }>} send It fails with the daemon's words. */
export function connectControls(send) {
  /** @type {(change: MovesChange, done: string) => Promise<void>} */
  const apply = async (change, done) => {
    showOutcome("info", "Asking the daemon…");
    try {
      const copies = (await send(change)).cancelled_copies;
      const withdrawn = ` Withdrew ${number(copies)} planned ${copies === 1 ? "copy" : "copies"}.`;
      showOutcome("good", change.cancel ? done + withdrawn : done);
    } catch (error) {
      showOutcome("critical", `That failed: ${/** @type {Error} */ (error).message.trim()}`);
    }
  };
  byId("pause").addEventListener("click", () => apply({ paused: true }, "Moves are paused, repairs included."));
  byId("cancel").addEventListener("click", () => apply({ paused: true, cancel: true }, "Moves are paused."));
  byId("resume").addEventListener("click", () => apply({ paused: false }, "Moves are running."));
  byId("per-source-form").addEventListener("submit", (event) => {
    event.preventDefault();
    apply({ per_source: Number(perSource.value) }, "The copies per source are set.");
  });
  byId("window-form").addEventListener("submit", (event) => {
    event.preventDefault();
    const text = timeWindow.value.trim();
    // The command line lifts the window with `any`, so people type that here too.
    const lifts = text === "" || text.toLowerCase() === "any";
    apply({ window: lifts ? "" : text }, lifts ? "The window is lifted." : "The window is set.");
  });
}
