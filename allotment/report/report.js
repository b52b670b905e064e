"use strict";

const data = JSON.parse(byId("data").textContent);
const names = Object.keys(data.results);
const modes = data.modes;
const ownMode = data.best;
const balancing = data.problem === "load_balancing";
const objective = balancing ? "Makespan" : "Value";
const meanNote = data.periods > 1 ? `, mean of ${data.periods} periods` : "";
const TINTS = {
  paced: colour("green"),
  learning: "#14b8a6",
  cold: "#9bbf30",
  independent: colour("blue"),
  strict: "#9061c2",
  greedy: colour("red"),
  sample_lp: "#8b9490",
  mirror_descent: "#cf74a8",
  contracts_first: "#3fa9ba",
};
const tint = (name) => TINTS[name] ?? colour("amber");
const mean = (numbers) => (numbers.length ? numbers.reduce((a, b) => a + b) / numbers.length : null);

function resourcesOf(name) {
  return data.results[name].resources.map(([used, unused, overspent, undelivered, ranOutAt], index) => {
    const ranOut = ranOutAt.filter((at) => at != null);
    return { ...data.limits[index], index, used, unused, overspent, undelivered, ranOut };
  });
}

function showHead() {
  byId("verdict").textContent = data.verdict;
  byId("commands").textContent = data.commands.join("\n");
  byId("serving").hidden = !data.commands.length;
  const periods = `${data.periods} period${data.periods > 1 ? "s" : ""}`;
  byId("facts").append(...chips([data.problem, periods, `seed ${data.seed}`]));
  byId("tiles").append(
    ...tiles([
      [data.optimum_kind === "exact" && !data.infeasible ? "Hindsight optimum" : "Bound on the optimum", number(data.optimum)],
      ["Requests", number(data.requests)],
      ["Samples", number(data.samples)],
      ["Resources", number(data.limits.length)],
    ]),
  );
  byId("warnings").append(...notices(data.warnings));
}

function showResults() {
  const has = (limit) => data.limits.some((one) => one[limit] != null);
  const any = (test) => names.some(test);
  const ranOut = (name) => resourcesOf(name).flatMap((one) => one.ranOut);
  const overspent = (name) => resourcesOf(name).filter((one) => one.overspent).length;
  const ratio = ({ ratio }, name) =>
    ratio == null ? "–" : [balancing ? `${ratio.toFixed(3)}×` : percent(ratio), meter(balancing ? 1 / ratio : ratio, tint(name))];
  const title = (result, name) => [
    element(modes.includes(name) ? "strong" : "span", {}, name),
    element("div", {}, quiet(result.meaning + (result.tuned_step == null ? "" : ", tuned in hindsight"))),
  ];
  const whenOut = (_, name) =>
    number(ranOut(name).length / data.periods) + (ranOut(name).length ? `, at ${percent(mean(ranOut(name)), 0)}` : "");
  const columns = [
    ["", title],
    [objective, (result) => number(result.objective)],
    ["Of optimum", ratio],
    has("max") && ["Unused", (result) => percent(result.unused_share)],
    has("min") && ["Undelivered", (result) => percent(result.undelivered_share)],
    any(overspent) && ["Over max", (_, name) => number(overspent(name))],
    any((name) => data.results[name].unserved) && ["Unserved", (result) => number(result.unserved)],
    any((name) => ranOut(name).length) && ["Ran out", whenOut],
  ].filter(Boolean);
  byId("heads").append(...columns.map(([head]) => element("th", {}, head)));
  const explained = columns.slice(1).map(([head]) => `${head}: ${data.columns[head.toLowerCase()]}.`);
  byId("columns").textContent = explained.join(" ");
  byId("results").append(...names.map((name) => row(columns.map(([, cell]) => cell(data.results[name], name)))));
  byId("results-note").textContent =
    `The service's modes are in bold, and the rest are other methods. ${balancing ? "Lower" : "Higher"} is better.` +
    (has("min") ? " Leaving a min undelivered can earn more than the optimum, which delivers them all." : "");
  const remarks = [
    ...Object.entries(data.skipped).map(([name, why]) => `${name} was skipped: ${why}`),
    ...(data.results[ownMode]?.warnings ?? []).map((warning) => `${ownMode}: ${warning}`),
  ];
  byId("remarks").append(...remarks.map((remark) => element("p", {}, remark)));
}

function plotOverTime(target, curveOf, references, tickformat) {
  const line = (name, y, style) => ({ name, x: data.progress, y, mode: "lines", line: style });
  const visible = (name) => !ownMode || [ownMode, "greedy"].includes(name) || "legendonly";
  const traces = [
    ...names.map((name) => ({
      ...line(name, curveOf(name), { color: tint(name), width: modes.includes(name) ? 3 : 1.3 }),
      visible: visible(name),
    })),
    ...references.map(([name, y, dash]) => line(name, y, { color: colour("ink"), width: 1.3, dash })),
  ];
  const xaxis = { title: { text: data.axis }, tickformat: ".0%" };
  xaxis.range = [0, data.progress.at(-1) * 1.005];
  plot(target, traces, { height: window.innerWidth < 600 ? 460 : 340, hovermode: "x unified", xaxis, yaxis: { tickformat } });
}

const level = (name, height) => (height ? [[name, data.progress.map(() => height), "dot"]] : []);

function showSpend() {
  const index = byId("resource").value;
  const pick = (spend) => (index === "" ? spend.mean : spend.by_resource[index]);
  const references = [
    ...(data.curves[ownMode]?.plan && pick(data.curves[ownMode].plan).some(Boolean) ? [[`plan of ${ownMode}`, pick(data.curves[ownMode].plan), "dash"]] : []),
    ...(data.limits[index]?.is_many ? [] : ["max", "min"].flatMap((limit) => level(limit, data.limits[index]?.[limit]))),
  ];
  const tickformat = index === "" && data.shares ? ".2~%" : "";
  plotOverTime(byId("spend"), (name) => pick(data.curves[name].spend), references, tickformat);
}

function offerResources(drawn) {
  const all = data.shares ? "All resources: mean share of the limit" : "All resources: mean use";
  byId("resource").append(new Option(all, ""), ...drawn.map((index) => new Option(data.limits[index].name, index)));
  byId("resource").onchange = showSpend;
  const some = drawn.length < data.limits.length ? ` The ${drawn.length} most used resources can be chosen.` : "";
  byId("spend-note").textContent = `Use so far${meanNote}.${some}`;
}

function showResources(drawn) {
  function choose(index) {
    byId("resource").value = index;
    showSpend();
    byId("spend").scrollIntoView({ block: "center" });
  }
  const named = (name, { index }) =>
    drawn.includes(String(index)) ? element("button", { onclick: () => choose(index) }, name) : name;
  const when = (at, { ranOut }) =>
    percent(at, 0) + (at != null && data.periods > 1 ? ` (mean of ${ranOut.length} periods)` : "");
  const fill = resourceTable(byId("resources"), [
    { title: "Resource", value: (one) => one.name, show: named },
    { title: "Used", value: (one) => one.used },
    { title: "Unused", value: (one) => one.unused },
    { title: "Over max", value: (one) => one.overspent || null },
    { title: "Undelivered", value: (one) => (one.min ? one.undelivered : null) },
    { title: "Ran out at", value: (one) => mean(one.ranOut), show: when },
  ]);
  byId("result").append(...names.map((name) => new Option(name, name, false, name === ownMode)));
  byId("result").onchange = () => fill(resourcesOf(byId("result").value));
  byId("result").onchange();
}

showHead();
showResults();
if (names.length) {
  const drawn = Object.keys(data.curves[names[0]].spend.by_resource);
  const optimum = level(data.optimum_kind === "exact" ? "optimum" : "bound", data.optimum / data.periods);
  byId("objective-title").textContent = `${objective} over time${meanNote}`;
  plotOverTime(byId("objective"), (name) => data.curves[name].objective, optimum, "");
  offerResources(drawn);
  showSpend();
  showResources(drawn);
}
