// The documents that views.rs and controls.rs write.

interface Cluster {
  id: string;
  version: string;
  revision: number;
  settings: MoveSettings;
  waiting: Waiting[];
  /** How many moves are under way. `moves` has only the first of them. */
  moving: number;
  /** How long the slowest drain has left, or 0 if that is not known. */
  drain_seconds: number;
  problems: Problem[];
  pools: Pool[];
  moves: Move[];
  nodes: StorageNode[];
}

interface MoveSettings {
  paused: boolean;
  /** The pause has withdrawn the planned moves that were under way. */
  cancelled: boolean;
  per_node: number;
  /** 0 means as many as `per_node`. */
  per_source: number;
  /** For both rates, 0 means no limit. */
  per_second: number;
  bytes_per_second: number;
  /** Empty means at any time. */
  window: string;
}

/** Moves of one kind and one pool that cannot start, for one cause. */
interface Waiting {
  pool: string;
  reason: string;
  waits_for: string;
  /** Empty if it only needs time. */
  remedy: string;
}

interface Caller {
  may_change: boolean;
}

/** What the controls send. An absent field stays as it is. */
interface MovesChange {
  paused?: boolean;
  cancel?: boolean;
  per_source?: number;
  window?: string;
}

interface Problem {
  severity: "info" | "warning" | "critical";
  summary: string;
  remedy: string;
}

interface Pool {
  name: string;
  strategy: string;
  /** Or shards, of which `data_shards` are data. That is 0 for replicas. */
  replicas: number;
  data_shards: number;
  /** A label's key, or empty. */
  domain: string;
  at_most: Record<string, number>;
  selector: Record<string, string>;
  /** The daemon starts no move in it. */
  mirror_only: boolean;
  /** 0 without sizes. */
  bytes: number;
  /** How long its repairs have left, or 0 if that is not known. */
  repair_seconds: number;
  nodes: number;
  copysets: number;
  objects: number;
  misplaced: number;
  degraded: number;
  lost: number;
}

interface Move {
  pool: string;
  object: string;
  holders: string[];
  /** Empty while a move that failed waits for its next try. */
  incoming: string[];
  reason: string;
  seconds: number;
  error: string;
  /** Empty unless one of its copies cannot start. */
  waits_for: string;
}

type Condition = "active" | "full" | "draining" | "drained" | "maintenance" | "down" | "out";

interface StorageNode {
  id: string;
  labels: Record<string, string>;
  weight: number;
  replicas: number;
  incoming: number;
  bytes: number;
  /** Over all pools. 1 is its share. */
  load: number;
  condition: Condition;
  waiting_for?: string;
}

interface PoolDetail {
  groups: Group[];
  /** Null until it has been worked out. */
  risk: Risk | null;
}

interface Group {
  id: number;
  complete: boolean;
  seats: { node: string; role: "elementary" | "extra" | "supplementary" | "vacant" }[];
}

interface Risk {
  nodes: number;
  objects: number;
  assumed: Chance;
  curve: Chance[];
  /** Null unless the daemon has been told how nodes fail and repair. */
  durability: { ours: Durability; random: Durability } | null;
  /** Its age. */
  seconds: number;
}

interface Durability {
  repair_seconds: number;
  /** The chance of any loss in a year. */
  yearly: number;
}

interface Chance {
  failed: number;
  ours: number;
  random: number;
}
