// Helpers with which the other scripts change the page.
// Text reaches the page through textContent alone, so that no name or message can become markup.

export const find = (selector, within = document) => within.querySelector(selector);

export function createElement(tag, className = "", text = "") {
  return Object.assign(document.createElement(tag), { className, textContent: text });
}

// An unchanged text is left alone, because writing it again costs a layout and makes a screen reader repeat it.
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

const lastContent = new WeakMap();

// Says whether `content` differs from what the last call gave for this node, and so whether to draw the node again.
export function needsRedraw(node, content) {
  const json = JSON.stringify(content);
  if (lastContent.get(node) === json) return false;
  lastContent.set(node, json);
  return true;
}
