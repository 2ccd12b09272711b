"use strict";
// The selected point or line, which ties the plans and the tables together. Users' text is only ever set as text.

const plans = [];
const tables = [];
const grouped = (number) => number.toLocaleString("en-US", { maximumSignificantDigits: 12 });

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const button = (text, onclick) => element("button", { onclick }, text);

// Selects a point by one id, a line by two, or nothing. A bar offers the places where the selection shows.
function select(ids, origin) {
  document.querySelector(".selection")?.remove();
  const offers = [...plans, ...tables].map((view) => view.select(ids, origin)).filter(Boolean);
  if (!ids.length) return;
  const name = element("strong", {}, ids.length === 1 ? `Point ${ids[0]}` : `Line ${ids[0]} \u2013 ${ids[1]}`);
  const bar = element("div", { className: "control toolbar selection", role: "status" }, name, ...offers);
  bar.append(button("Clear", () => select([])));
  document.querySelector("main").append(bar);
}

const sectionTitle = (node) => node.closest("section").querySelector("h2")?.textContent ?? "the report";
