"use strict";
// Shows one topic at a time, reads out the maps, and sorts, filters and pages the tables.
// Without this script the page is whole, with the tables in the areas' order.

const PAGE = 25;
const CLASSES = ["release", "caution", "suppress"];
const collator = new Intl.Collator("en", { numeric: true });
const count = (n) => n.toLocaleString("en");
const fold = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();

// A cell's place in the order, or null if it is empty.
const SORT_KEYS = {
  text: (cell) => cell.textContent || null,
  quality: (cell) => CLASSES.indexOf(cell.parentNode.dataset.quality),
  number: (cell) => {
    const value = parseFloat(cell.textContent.replaceAll(",", ""));
    return Number.isNaN(value) ? null : value;
  },
};

function sorted(rows, heading, direction) {
  const key = SORT_KEYS[heading.dataset.sort];
  const compare = heading.dataset.sort === "text" ? collator.compare : (a, b) => a - b;
  return rows
    .map((row) => [key(row.cells[heading.cellIndex]), row])
    .sort(([a], [b]) =>
      a === null || b === null ? (a === null) - (b === null) : direction * compare(a, b),
    )
    .map(([, row]) => row);
}

function enhance(areas) {
  const body = areas.querySelector("tbody");
  const search = areas.querySelector("input");
  const quality = areas.querySelector("[name=quality]");
  const level = areas.querySelector("[name=level]");
  const status = areas.querySelector("[role=status]");
  const [previous, next] = areas.querySelectorAll("[data-step]");
  const headings = areas.querySelectorAll("[data-sort]");
  const all = [...body.rows];
  const words = new Map(
    all.map((row) => [row, fold(`${row.firstChild.textContent}\n${row.lastChild.previousSibling.textContent}`)]),
  );
  let rows = all;
  let start = 0;

  function show(from, size = PAGE) {
    const own = rows.filter((row) => !level || size > PAGE || row.dataset.level === level.value);
    const wanted = fold(search.value.trim());
    const found = own.filter(
      (row) =>
        words.get(row).includes(wanted) && ["", row.dataset.quality].includes(quality.value),
    );
    const shown = found.slice(from, from + size);
    body.replaceChildren();
    for (const row of shown) body.append(row);
    start = from;
    const among = found.length < own.length ? ` that match, among ${count(own.length)}` : "";
    status.textContent = found.length
      ? `Rows ${count(from + 1)} to ${count(from + shown.length)} of ${count(found.length)}${among}`
      : "No area matches";
    previous.disabled = from === 0;
    next.disabled = from + size >= found.length;
    previous.hidden = next.hidden = found.length <= PAGE;
  }

  for (const heading of headings) {
    const button = Object.assign(document.createElement("button"), { type: "button" });
    button.append(...heading.childNodes);
    heading.append(button);
    button.addEventListener("click", () => {
      const down = heading.getAttribute("aria-sort") === "ascending";
      for (const other of headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", down ? "descending" : "ascending");
      rows = sorted(all, heading, down ? -1 : 1);
      show(0);
    });
  }
  for (const button of [previous, next]) {
    button.addEventListener("click", () => show(start + PAGE * button.dataset.step));
  }
  for (const filter of [search, quality, level]) filter?.addEventListener("input", () => show(0));
  addEventListener("beforeprint", () => show(0, Infinity));
  addEventListener("afterprint", () => show(0));
  for (const tool of areas.querySelectorAll("label, .pager")) tool.hidden = false;
  show(0);
}

function readOut(map) {
  const box = map.parentNode.querySelector(".readout");
  const outline = document.createElementNS(map.namespaceURI, "use");
  outline.classList.add("chosen");
  function choose({ target }) {
    const title = target.localName === "use" && target.querySelector("title");
    if (!title) return;
    const heading = Object.assign(document.createElement("b"), { textContent: title.textContent });
    box.replaceChildren(heading, (target.dataset.more ?? "").replaceAll("|", " · "));
    outline.setAttribute("href", target.getAttribute("href"));
    map.append(outline);
  }
  for (const event of ["pointerover", "click"]) map.addEventListener(event, choose);
  box.hidden = false;
}

const tabs = [...document.querySelectorAll("nav a")];
function open(chosen) {
  for (const tab of tabs) {
    tab.setAttribute("aria-current", tab === chosen);
    document.querySelector(tab.hash).classList.toggle("away", tab !== chosen);
  }
}
const addressed = () => tabs.find((tab) => tab.hash === location.hash);
for (const tab of tabs) {
  tab.addEventListener("click", (event) => {
    event.preventDefault(); // or the page would jump past the tabs
    history.replaceState(null, "", tab.hash);
    open(tab);
  });
}
addEventListener("hashchange", () => addressed() && open(addressed()));
open(addressed() ?? tabs[0]);

document.querySelectorAll(".areas").forEach(enhance);
document.querySelectorAll(".map").forEach(readOut);

let folded = [];
addEventListener("beforeprint", () => {
  folded = document.querySelectorAll("details:not([open])");
  for (const details of folded) details.open = true;
});
addEventListener("afterprint", () => {
  for (const details of folded) details.open = false;
});
