// Paging, sorting and filtering of a table whose rows are all in the markup.

const MOST_PRINTED_ROWS = 5000;
const naturalOrder = new Intl.Collator("en", { numeric: true }).compare;

function setUpTable(box) {
  const body = box.querySelector("tbody");
  const headers = [...box.querySelectorAll("th")];
  const original = [...box.querySelectorAll("tbody tr")];
  const pageRows = Number(box.dataset.pageRows);
  box.querySelector(".rest")?.remove();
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
    previous.disabled = from === 0;
    next.disabled = from + count >= matching.length;
    const range = `Rows ${grouped(from + 1)} to ${grouped(from + rows.length)} of ${grouped(matching.length)}`;
    const among = matching.length < original.length ? ` that match, among ${grouped(original.length)}` : "";
    status.textContent = rows.length ? `${range}${among}.` : "No row matches.";
  }

  function refresh() {
    const words = filter.value.toLowerCase().split(/\s+/).filter(Boolean);
    if (words.length) texts ??= new Map(original.map((row) => [row, rowText(row)]));
    matching = sorted.filter(
      (row) =>
        (!onlyMarked.checked || row.classList.contains("marked")) &&
        (!onlySelected.checked || selected.has(row)) &&
        words.every((word) => texts.get(row).includes(word)),
    );
    show(0);
  }
  filter.oninput = onlyMarked.onchange = onlySelected.onchange = refresh;

  headers.forEach((header, column) => {
    header.append(element("button", { title: "Sort" }, ...header.childNodes));
    header.onclick = () => {
      const order = { ascending: "descending", descending: null, null: "ascending" }[header.ariaSort];
      for (const other of headers) other.ariaSort = other === header ? order : null;
      const numeric = !header.classList.contains("text");
      sorted = order ? sortRows(original, column, numeric, order === "ascending" ? 1 : -1) : original;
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

  if (!plans.length || !original[0].hasAttribute("data-start")) return;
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
      });
    },
  };
  tables.push(view);
  box.classList.add("linked");
  body.onclick = (event) => {
    const row = event.target.closest("tr");
    if (row && getSelection().isCollapsed) select(rowIds(row), view);
  };
}

const rowText = (row) => Array.from(row.children, (cell) => cell.textContent).join(" ").toLowerCase();
const rowIds = (row) => [...new Set([row.getAttribute("data-start"), row.getAttribute("data-end")])].filter(Boolean);

function concerns(row, ids) {
  const own = rowIds(row);
  return ids.every((id) => own.includes(id));
}

// Blank cells come last in both directions.
function sortRows(rows, column, numeric, sign) {
  const entries = rows.map((row) => {
    const text = row.children[column].textContent;
    return { row, blank: !text, key: numeric ? Number(text.replace("inf", "Infinity")) : text };
  });
  const compare = numeric ? (a, b) => (a > b) - (a < b) : naturalOrder;
  return entries.sort((a, b) => a.blank - b.blank || sign * compare(a.key, b.key)).map((entry) => entry.row);
}
