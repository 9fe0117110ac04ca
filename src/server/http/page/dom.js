// Builds elements. Names come from users, so text is never parsed as markup.

/** @typedef {Element | string} Child */
/** @typedef {Record<string, string | number>} Attributes */

/**
 * Spells out control characters and direction marks, with which one name could pass for another.
 * @param {string} text
 */
export function legible(text) {
  return text.replace(/[\p{Cc}\p{Bidi_Control}]/gu, (mark) => `\\u{${mark.charCodeAt(0).toString(16)}}`);
}

/**
 * @param {Element} element
 * @param {Child[]} children
 */
function append(element, children) {
  for (const child of children) element.append(typeof child === "string" ? legible(child) : child);
  return element;
}

/**
 * @param {Element} element
 * @param {Attributes} attributes
 */
function set(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  return element;
}

/** @type {(tag: string, attributes?: Attributes, children?: Child[]) => Element} */
export const html = (tag, attributes = {}, children = []) =>
  append(set(document.createElement(tag), attributes), children);

/** @type {(tag: string, attributes?: Attributes, children?: Child[]) => Element} */
export const svg = (tag, attributes = {}, children = []) =>
  append(set(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes), children);

/** @param {string} id */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/**
 * Replaces an element's content, keeping what has not changed, and with it any selection, focus or tooltip.
 * @param {string} id
 * @param {Child[]} children
 */
export function show(id, children) {
  const target = byId(id);
  const { scrollTop, scrollLeft } = target;
  const wanted = [...append(document.createElement("div"), children).childNodes];
  const present = [...target.childNodes];
  wanted.forEach((child, index) => {
    const old = present[index];
    if (!old) target.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  for (const old of present.slice(wanted.length)) old.remove();
  if (scrollTop || scrollLeft) target.scrollTo(scrollLeft, scrollTop);
}

/**
 * @param {string[]} headings One that starts with ">" is aligned right, with its column.
 * @param {Child[][]} rows
 */
export function table(headings, rows) {
  const align = (/** @type {number} */ column) => ({ class: headings[column]?.startsWith(">") ? "right" : "" });
  const head = headings.map((heading, column) => html("th", align(column), [heading.replace(">", "")]));
  const body = rows.map((row) =>
    html(
      "tr",
      {},
      row.map((cell, column) => html("td", align(column), [cell])),
    ),
  );
  return html("table", {}, [html("thead", {}, [html("tr", {}, head)]), html("tbody", {}, body)]);
}

/** @param {string} text */
export const note = (text) => html("p", { class: "quiet" }, [text]);

/**
 * The daemon's own sentences have commands in backquotes.
 * @param {string} text
 */
export const withCommands = (text) =>
  text.split("`").map((part, index) => (index % 2 ? html("code", {}, [part]) : part));

/** Formats a count with its thousands marked. */
export const number = new Intl.NumberFormat("en").format;

/** @type {(count: number, noun: string) => string} */
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 120) return `${seconds} s`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`;
}

/** @param {number} bytes 0 means that no size is known. */
export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 6);
  const unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power];
  return bytes ? `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${unit}` : "";
}
