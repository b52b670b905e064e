// The status page's card for an allocator that learns: live traffic against the forecast, and each refit.
"use strict";

const DRIFTS = [["traffic", "blue"], ["value", "green"], ["use", "amber"]];
const REFITS_LISTED = 8;
const times = (ratio) => (ratio == null ? "–" : `${ratio.toFixed(2)}×`);

function showLearning(learning) {
  byId("learning").hidden = !learning;
  if (!learning) return;
  const { kept, refits, refitting, failures, history } = learning;
  const facts = [`Requests kept: ${number(kept)}.`, `Refits: ${number(refits)}.`];
  if (refitting) facts.push("Refitting now.");
  if (failures) facts.push(`Failed attempts since the last refit: ${number(failures)}; the log has the cause.`);
  if (history.length) facts.push("Traffic, value and use are live over forecast: at 1× the forecast was right.");
  byId("learning-note").textContent = facts.join(" ");
  showDrift(history);
  byId("refits").replaceChildren(history.length ? refitTable(history.slice(-REFITS_LISTED).reverse()) : "");
}

function showDrift(history) {
  const measured = history.filter(({ drift }) => DRIFTS.some(([name]) => drift[name] != null));
  byId("drift").hidden = !measured.length;
  if (!measured.length) return;
  const traces = DRIFTS.map(([name, tint]) => ({
    name,
    x: measured.map(({ period, progress }) => period - measured[0].period + progress),
    y: measured.map(({ drift }) => drift[name]),
    hovertext: measured.map((one) => `${name}: ${times(one.drift[name])}<br>period ${one.period}`),
    hoverinfo: "text",
    mode: "lines+markers",
    line: { color: colour(tint), width: 1.5 },
  }));
  const right = { type: "line", xref: "paper", x0: 0, x1: 1, y0: 1, y1: 1, line: { width: 1, dash: "dot" } };
  const xaxis = { tickformat: ".0%", title: { text: `progress since period ${measured[0].period} began` } };
  plot(byId("drift"), traces, { xaxis, yaxis: { ticksuffix: "×" }, shapes: [right] });
}

function refitTable(refits) {
  const titles = ["Period", "Progress", "Traffic", "Value", "Use", "Live share", "Policy"];
  const rows = refits.map(({ period, progress, drift, live_share, policy }) =>
    row([
      number(period),
      percent(progress),
      ...DRIFTS.map(([name]) => times(drift[name])),
      percent(live_share, 0),
      policy == null ? "unchanged" : number(policy),
    ]),
  );
  const head = element("tr", {}, ...titles.map((title) => element("th", {}, title)));
  return element("table", {}, element("thead", {}, head), element("tbody", {}, ...rows));
}
