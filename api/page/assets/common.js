// For the status page and the backtest report. Users' text enters a page only as text nodes, or by `label`.
"use strict";

const ROWS_A_PAGE = 15;
const byId = (id) => document.getElementById(id);
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const quiet = (text) => element("span", { className: "quiet" }, text);
const row = (cells) => element("tr", {}, ...cells.map((cell) => element("td", {}, ...[cell].flat())));
const notices = (texts) => texts.map((text) => element("p", { className: "notice" }, text));
const chips = (texts) => texts.map((text) => element("span", {}, text));
const tiles = (pairs) =>
  pairs.map(([title, figure]) => element("div", {}, quiet(title), element("strong", {}, figure)));

function number(value) {
  if (value == null) return "–";
  const size = Math.abs(value);
  if (size >= 1e15 || (size > 0 && size < 1e-4)) return value.toExponential(2);
  return value.toLocaleString("en", size >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 4 });
}

const percent = (share, digits = 1) => (share == null ? "–" : `${(100 * share).toFixed(digits)}%`);

// More requests may come than the horizon foresaw.
const progressText = (share, digits = 0) => (share > 1.005 ? "past the end" : percent(share, digits));

function meter(share, tint = colour("green")) {
  const filled = element("span", {});
  Object.assign(filled.style, { width: percent(Math.min(Math.max(share ?? 0, 0), 1)), background: tint });
  return element("span", { className: "meter" }, filled);
}

// Plotly reads tags and entities in any text that it draws.
function label(text, longest = 60) {
  const letters = [...text];
  const short = letters.length > longest ? `${letters.slice(0, longest - 1).join("")}…` : text;
  return short.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function plot(target, traces, { xaxis, yaxis, ...layout }) {
  const axis = { automargin: true, gridcolor: colour("line"), zerolinecolor: colour("line"), fixedrange: true };
  const whole = {
    height: 260,
    margin: { l: 10, r: 10, t: 10, b: 10 },
    font: { family: "system-ui, sans-serif", size: 12, color: colour("quiet") },
    paper_bgcolor: colour("card"),
    plot_bgcolor: colour("card"),
    showlegend: traces.length > 1,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", font: { size: window.innerWidth < 600 ? 10 : 12 } },
    hoverlabel: { namelength: -1 },
    uirevision: "kept",
    xaxis: { ...axis, showgrid: false, ...xaxis },
    yaxis: { ...axis, rangemode: "tozero", exponentformat: "power", minexponent: 7, ticklabelstandoff: 6, ...yaxis },
    ...layout,
  };
  // With nothing but zeros to draw, plotly would run the axis from -1 to 1.
  if (!whole.yaxis.range && traces.every((trace) => trace.y?.every((y) => !y))) whole.yaxis.range = [0, 1];
  target.style.height = `${whole.height}px`;
  Plotly.react(target, traces, whole, { displayModeBar: false, responsive: true });
}

// A table of named rows that can be searched, sorted and paged. A column is {title, value, show, hint},
// and is left out unless some row has a value, or passes its `shownBy`. Returns the function that fills it.
function resourceTable(target, columns, prompt = "Find a resource") {
  let [rows, page, sorted, direction] = [[], 0, null, 1];
  const search = element("input", { type: "search", placeholder: prompt, ariaLabel: prompt });
  const [count, body] = [quiet(""), element("tbody", {})];
  const earlier = element("button", { onclick: () => draw(page - 1) }, "Previous");
  const later = element("button", { onclick: () => draw(page + 1) }, "Next");
  const heads = columns.map((column) =>
    element("th", { title: column.hint ?? "" }, element("button", { onclick: () => sortBy(column) }, column.title)),
  );
  search.oninput = () => draw(0);
  const table = element("table", {}, element("thead", {}, element("tr", {}, ...heads)), body);
  const controls = element("div", { className: "controls" }, search, count, earlier, later);
  target.replaceChildren(controls, element("div", { className: "scrolls" }, table));

  function sortBy(column) {
    direction = column === sorted ? -direction : column === columns[0] ? 1 : -1;
    sorted = column;
    const order = direction > 0 ? "ascending" : "descending";
    heads.forEach((head, k) => (head.ariaSort = columns[k] === column ? order : null));
    draw(0);
  }

  function compare(first, second) {
    const [a, b] = [sorted.value(first), sorted.value(second)];
    return a == null || b == null ? (a == null) - (b == null) : direction * ((a > b) - (a < b));
  }

  function draw(wanted) {
    const sought = search.value.toLowerCase();
    const found = rows.filter((one) => one.name.toLowerCase().includes(sought));
    if (sorted) found.sort(compare);
    page = Math.max(Math.min(wanted, Math.ceil(found.length / ROWS_A_PAGE) - 1), 0);
    const first = page * ROWS_A_PAGE;
    const shown = found.slice(first, first + ROWS_A_PAGE);
    const telling = columns.filter(({ value, shownBy = (one) => value(one) != null }) => rows.some(shownBy));
    heads.forEach((head, k) => (head.hidden = !telling.includes(columns[k])));
    const cells = (one) => telling.map(({ value, show = number }) => show(value(one), one));
    body.replaceChildren(...shown.map((one) => row(cells(one))));
    const last = first + shown.length;
    count.textContent = last ? `${number(first + 1)} to ${number(last)} of ${number(found.length)}` : "None";
    earlier.disabled = page === 0;
    later.disabled = last === found.length;
    controls.hidden = rows.length <= ROWS_A_PAGE && !sought;
  }

  return (latest) => {
    rows = latest;
    draw(page);
  };
}
