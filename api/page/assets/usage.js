"use strict";

// For each length of span: about how long it is, how many are read, and plotly's name for it.
const USAGE_SPANS = { hour: [3600e3, 96, 3600e3], day: [86400e3, 62, 86400e3], month: [31 * 86400e3, 36, "M1"] };
const [MOST_USAGE_AMOUNTS, MOST_USAGE_CHOICES, FEWEST_USAGE_SPANS] = [50000, 200, 10];
let usageShown = [];

function usageQuery({ now, resources }) {
  const every = byId("usage-every").value;
  const [ms, wanted] = USAGE_SPANS[every];
  const count = Math.max(Math.min(wanted, MOST_USAGE_AMOUNTS / Object.keys(resources).length), 2);
  const from = new Date(Math.max((now ? Date.parse(now) : Date.now()) - count * ms, 0));
  return `every=${every}&from=${from.toISOString()}`;
}

// Resources come first, the most used of them on top. A choice's value says which field it reads.
function offerUsageOf(spans) {
  const totals = new Map();
  for (const { use } of spans) for (const [name, amount] of Object.entries(use)) totals.set(name, (totals.get(name) ?? 0) + amount);
  const names = [...totals.keys()].sort((one, other) => totals.get(other) - totals.get(one)).slice(0, MOST_USAGE_CHOICES);
  const choices = [...names.map((name) => [`use/${name}`, `Use of ${name}`]), ["value/", "Value"], ["reasons/", "Decisions"]];
  const select = byId("usage-of");
  const offered = new Set([...select.options].map((one) => one.value));
  // Filling it again would close the list under a viewer who is choosing.
  if (offered.size === choices.length && choices.every(([value]) => offered.has(value))) return;
  const chosen = select.dataset.chosen;
  select.replaceChildren(...choices.map(([value, text]) => element("option", { value, selected: value === chosen }, text)));
}

function showUsage(spans) {
  usageShown = spans;
  offerUsageOf(spans);
  const every = byId("usage-every").value;
  const [ms, , xperiod] = USAGE_SPANS[every];
  const [field, name] = byId("usage-of").value.split(/\/(.*)/s);
  byId("usage-note").textContent = spans.length
    ? "In the allocator's time zone, as settled, and less what was released."
    : `There was no traffic in the latest ${every}s.`;
  byId("usage").hidden = !spans.length;
  if (!spans.length) return;
  const x = spans.map(({ start }) => start.slice(0, 16));
  const bars = (title, tint, amountOf) => ({ type: "bar", name: title, x, xperiod, y: spans.map(amountOf), marker: { color: colour(tint) } });
  const traces = {
    use: () => [bars(label(name), "green", ({ use }) => (Object.hasOwn(use, name) ? use[name] : 0))],
    value: () => [bars("Value", "blue", ({ value }) => value)],
    reasons: () => REASONS.filter(([reason]) => spans.some(({ reasons }) => reasons[reason])).map(([reason, title, tint]) => bars(title, tint, ({ reasons }) => reasons[reason])),
  }[field]();
  const [first, last] = [x[0], x.at(-1)].map((start) => Date.parse(`${start}Z`));
  const range = [Math.min(first, last - FEWEST_USAGE_SPANS * ms), last + ms].map((time) => new Date(time).toISOString().slice(0, 16));
  plot(byId("usage"), traces, { barmode: "stack", uirevision: every, xaxis: { type: "date", range } });
}

byId("usage-every").onchange = () => refresh();
byId("usage-of").onchange = ({ target }) => {
  target.dataset.chosen = target.value;
  showUsage(usageShown);
};
