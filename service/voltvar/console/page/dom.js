// Views describe the page with `h`, and `patch` changes only what differs, so that focus and clicks survive
// each refresh. Text is only ever set as text.

const SVG = "http://www.w3.org/2000/svg";

/** `h("td.number", {title: "x"}, child, ...)`. An element whose `key` changes is replaced, not reused. */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const given = rest[0]?.constructor === Object && !rest[0].tag ? rest.shift() : {};
  const { key, ...attributes } = given;
  attributes.class = [...classes, given.class].filter(Boolean).join(" ") || null;
  const children = rest.flat(Infinity).map((child) => (child?.tag ? child : child || child === 0 ? `${child}` : ""));
  return { tag: tag || "div", key, attributes, children };
}

export function patch(parent, children) {
  children.forEach((child, index) => {
    const old = parent.childNodes[index];
    const fits = child.tag ? old?.shown?.tag === child.tag && old.shown.key === child.key : old instanceof Text;
    const node = fits ? old : create(parent, child);
    if (child.tag) update(node, child);
    else if (node.data !== child) node.data = child;
    if (!old) parent.append(node);
    else if (!fits) old.replaceWith(node);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

function create(parent, child) {
  if (!child.tag) return document.createTextNode(child);
  const drawn = child.tag === "svg" || parent.namespaceURI === SVG;
  return drawn ? document.createElementNS(SVG, child.tag) : document.createElement(child.tag);
}

function update(node, wanted) {
  const before = node.shown?.attributes ?? {};
  const { mounted, ...attributes } = wanted.attributes;
  if (mounted && !node.shown) queueMicrotask(() => mounted(node));
  node.shown = { tag: wanted.tag, key: wanted.key, attributes };
  for (const name of Object.keys({ ...before, ...attributes })) {
    const value = attributes[name];
    if (value === before[name]) continue;
    if (name.startsWith("on")) node[name] = value ?? null;
    else if (value == null || value === false) node.removeAttribute(name);
    else node.setAttribute(name, value === true ? "" : value);
  }
  patch(node, wanted.children);
}
