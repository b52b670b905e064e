// The status page's card for an allocator that learns: live traffic against the forecast, and each refit.
"use strict";

const DRIFTS = [["traffic", "blue"], ["value", "green"], ["use", "amber"]];
const REFITS_LISTED = 8;
const times = (ratio) => (ratio == null ? "–" : `${ratio.toFixed(2)}×`);
const hasDrift = ({ drift }) => DRIFTS.some(([name]) => drift[name] != null);
// Where no budget ends, every refit is at progress 0.
const hasProgress = (refits) => refits.some((one) => one.progress);

function showLearning(learning) {
  byId("learning").hidden = !learning;
  if (!learning) return;
  const { kept, refits, refitting, failures, history } = learning;
  const facts = [`Requests kept: ${number(kept)}.`, `Refits: ${number(refits)}.`];
  if (refitting) facts.push("Refitting now.");
  if (failures) facts.push(`Failed attempts since the last refit: ${number(failures)}; the log has the cause.`);
  if (history.some(hasDrift)) facts.push("Traffic, value and use are live over forecast: at 1× the forecast was right.");
  byId("learning-note").textContent = facts.join(" ");
  showDrift(history);
  byId("refits").replaceChildren(history.length ? refitTable(history.slice(-REFITS_LISTED).reverse()) : "");
}

function showDrift(history) {
  const measured = history.filter(hasDrift);
  byId("drift").hidden = !measured.length;
  if (!measured.length) return;
  const isTimed = hasProgress(measured);
  const traces = DRIFTS.map(([name, tint]) => ({
    name,
    x: measured.map(({ period, progress }, k) => (isTimed ? period - measured[0].period + progress : k + 1)),
    y: measured.map(({ drift }) => drift[name]),
    hovertext: measured.map((one) => `${name}: ${times(one.drift[name])}<br>period ${one.period}`),
    hoverinfo: "text",
    mode: "lines+markers",
    line: { color: colour(tint), width: 1.5 },
  }));
  const right = { type: "line", xref: "paper", x0: 0, x1: 1, y0: 1, y1: 1, line: { width: 1, dash: "dot" } };
  const xaxis = isTimed
    ? { tickformat: ".0%", rangemode: "nonnegative", title: { text: `progress since period ${measured[0].period} began` } }
    : { tickformat: "d", dtick: Math.ceil(measured.length / 8), title: { text: "refits, oldest first" } };
  plot(byId("drift"), traces, { xaxis, yaxis: { ticksuffix: "×" }, shapes: [right] });
}

function refitTable(refits) {
  const columns = [
    ["Policy", ({ policy }) => (policy == null ? "unchanged" : number(policy))],
    refits.some((one) => one.period > 1 || one.progress) && ["Period", (one) => number(one.period)],
    hasProgress(refits) ? ["Progress", (one) => progressText(one.progress, 1)] : ["Requests", (one) => number(one.requests)],
    ["Live share", (one) => percent(one.live_share, 0)],
    ...(refits.some(hasDrift) ? DRIFTS : []).map(([name]) => [name[0].toUpperCase() + name.slice(1), (one) => times(one.drift[name])]),
  ].filter(Boolean);
  const head = element("tr", {}, ...columns.map(([title]) => element("th", {}, title)));
  const rows = refits.map((one) => row(columns.map(([, cell]) => cell(one))));
  return element("table", {}, element("thead", {}, head), element("tbody", {}, ...rows));
}
