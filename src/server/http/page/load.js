// How full each node is, beside the others.

/** @type {(node: StorageNode, key: string) => string | undefined} */
export const labelOf = (node, key) => (Object.hasOwn(node.labels, key) ? node.labels[key] : undefined);

/** @param {StorageNode} node */
export const inService = (node) => !["draining", "drained", "out"].includes(node.condition);

/**
 * @param {StorageNode[]} nodes
 * @param {Pool | undefined} pool Without one, every node is a member.
 * @returns {StorageNode[]}
 */
export function membersOf(nodes, pool) {
  const selector = Object.entries(pool?.selector ?? {});
  return nodes.filter((node) => selector.every(([key, value]) => labelOf(node, key) === value));
}

/** @param {number} load */
export const shade = (load) => `shade-${[0.8, 0.95, 1.05, 1.2].filter((edge) => load >= edge).length}`;

/** @param {number} load */
export const share = (load) => `${Math.round(load * 100)}%`;
