// Paging, sorting and filtering of a table whose rows are all in the markup.

const MOST_PRINTED_ROWS = 5000;
const naturalOrder = new Intl.Collator("en", { numeric: true }).compare;

function setUpTable(box) {
  const body = box.querySelector("tbody");
  const headers = [...box.querySelectorAll("th")];
  const original = [...box.querySelectorAll("tbody tr")];
  const pageRows = Number(box.dataset.pageRows);
  box.querySelector(".rest")?.remove();
  const isLinked = plans.length > 0 && original[0].hasAttribute("data-start");
  let sorted = original;
  let matching = original;
  let selected = new Set();
  let texts;
  let first = 0;

  const filter = element("input", { type: "search", placeholder: "Filter rows", ariaLabel: "Filter rows" });
  const [onlyMarked, onlySelected] = [0, 1].map(() => element("input", { type: "checkbox" }));
  const markedSwitch = element("label", {}, onlyMarked, "Marked only");
  const selectedSwitch = element("label", { hidden: true }, onlySelected, "Selected only");
  markedSwitch.hidden = !original.some((row) => row.classList.contains("marked"));
  const previous = button("Previous", () => show(first - pageRows));
  const next = button("Next", () => show(first + pageRows));
  const status = element("p", { className: "remark status" });
  const controls = [filter, previous, next, markedSwitch, selectedSwitch];
  previous.hidden = next.hidden = original.length <= pageRows;
  const short = original.length <= 10;
  if (!short) box.prepend(element("div", { className: "control toolbar" }, ...controls), status);

  function show(from, count = pageRows) {
    first = from;
    const rows = matching.slice(from, from + count);
    body.replaceChildren(...rows);
    // One stop for the Tab key; the arrow keys lead on from there.
    if (isLinked) rows.forEach((row, index) => (row.tabIndex = index ? -1 : 0));
    previous.disabled = from === 0;
    next.disabled = from + count >= matching.length;
    const range = `Rows ${grouped(from + 1)} to ${grouped(from + rows.length)} of ${grouped(matching.length)}`;
    const among = matching.length < original.length ? ` that match, among ${grouped(original.length)}` : "";
    status.textContent = rows.length ? `${range}${among}.` : "No row matches.";
  }

  function refresh() {
    const words = filter.value.toLowerCase().split(/\s+/).filter(Boolean);
    if (words.length) texts ??= new Map(original.map((row) => [row, searchable(row)]));
    const tests = words.map((word) => strictestMatch(word, [...texts.values()]));
    matching = sorted.filter(
      (row) =>
        (!onlyMarked.checked || row.classList.contains("marked")) &&
        (!onlySelected.checked || selected.has(row)) &&
        tests.every((test) => test(texts.get(row))),
    );
    show(0);
  }
  filter.oninput = onlyMarked.onchange = onlySelected.onchange = refresh;

  headers.forEach((header, column) => {
    header.append(element("button", { title: header.className === "size" ? "Sort by size" : "Sort" }, ...header.childNodes));
    header.onclick = () => {
      const [one, other] = header.className === "size" ? ["descending", "ascending"] : ["ascending", "descending"];
      const order = { null: one, [one]: other, [other]: null }[header.ariaSort];
      for (const each of headers) each.ariaSort = each === header ? order : null;
      sorted = order ? sortRows(original, column, header.className, order === "ascending" ? 1 : -1) : original;
      refresh();
    };
  });

  let firstOnScreen = 0;
  addEventListener("beforeprint", () => {
    firstOnScreen = first;
    show(0, MOST_PRINTED_ROWS);
    if (matching.length > MOST_PRINTED_ROWS) status.append(" A print holds no more; filter or sort to print others.");
  });
  addEventListener("afterprint", () => show(firstOnScreen));
  show(0);

  if (!isLinked) return;
  const view = {
    select(ids, origin) {
      for (const row of selected) row.classList.remove("selected");
      selected = new Set(ids.length ? original.filter((row) => concerns(row, ids)) : []);
      for (const row of selected) row.classList.add("selected");
      selectedSwitch.hidden = !selected.size;
      if (onlySelected.checked) {
        onlySelected.checked = selected.size > 0;
        refresh();
      }
      if (!selected.size) return null;
      const position = matching.findIndex((row) => selected.has(row));
      if (origin !== view && position >= 0) show(position - (position % pageRows));
      return button(`${sectionTitle(box)}: ${grouped(selected.size)} ${selected.size > 1 ? "rows" : "row"}`, () => {
        filter.value = "";
        onlyMarked.checked = false;
        onlySelected.checked = !short;
        refresh();
        box.scrollIntoView({ block: "center" });
        body.querySelector(".selected").focus({ preventScroll: true });
      });
    },
  };
  tables.push(view);
  box.classList.add("linked");
  body.onclick = (event) => {
    const row = event.target.closest("tr");
    if (row && getSelection().isCollapsed) select(rowIds(row), view);
  };
  body.onkeydown = (event) => {
    const row = event.target;
    if (["Enter", " "].includes(event.key)) select(rowIds(row), view);
    else if (event.key === "ArrowDown") row.nextElementSibling?.focus();
    else if (event.key === "ArrowUp") row.previousElementSibling?.focus();
    else return;
    event.preventDefault();
  };
}

function searchable(row) {
  const texts = (cells) => Array.from(cells, (cell) => cell.textContent.toLowerCase());
  return { names: texts(row.querySelectorAll(".text")), text: ` ${texts(row.children).join(" ")} ` };
}

// A word stands for a whole name, such as an id, if some row has that; else for a whole word; and only else for a part.
function strictestMatch(word, rows) {
  const tests = [(row) => row.names.includes(word), (row) => row.text.includes(` ${word} `)];
  return tests.find((test) => rows.some(test)) ?? ((row) => row.text.includes(word));
}

const rowIds = (row) => [...new Set([row.getAttribute("data-start"), row.getAttribute("data-end")])].filter(Boolean);

function concerns(row, ids) {
  const own = rowIds(row);
  return ids.every((id) => own.includes(id));
}

// Blank cells come last in both directions.
function sortRows(rows, column, kind, sign) {
  const numeric = !kind.startsWith("text");
  const entries = rows.map((row) => {
    const text = row.children[column].textContent;
    const number = Number(text.replace("inf", "Infinity"));
    return { row, blank: !text, key: kind === "size" ? Math.abs(number) : numeric ? number : text };
  });
  const compare = numeric ? (a, b) => (a > b) - (a < b) : naturalOrder;
  return entries.sort((a, b) => a.blank - b.blank || sign * compare(a.key, b.key)).map((entry) => entry.row);
}
