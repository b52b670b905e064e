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
  return data.results[name].resources.map(([used, unused, occupancy, overspent, undelivered, ranOutAt], index) => {
    const ranOut = ranOutAt.filter((at) => at != null);
    return { ...data.limits[index], index, used, unused, occupancy, overspent, undelivered, ranOut };
  });
}

function showHead() {
  const [, opening, rest] = data.verdict.match(/^(.*?\.)(?: (?!That is|In value)(.*))?$/s);
  byId("verdict").append(opening, rest ? element("span", {}, ` ${rest}`) : "");
  byId("serving-title").textContent = data.serving_title;
  byId("commands").textContent = data.commands.join("\n");
  byId("serving").hidden = !(data.commands.length && data.serving_title);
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

const signed = (share) => (share > 0 ? "+" : "") + percent(share);

function showGain() {
  byId("gain-card").hidden = !data.gain;
  if (!data.gain) return;
  const { share, low, high } = data.gain;
  const color = colour(low > 0 ? "green" : high < 0 ? "red" : "amber");
  byId("gain-figure").append(signed(share), quiet(` 90% interval: ${signed(low)} to ${signed(high)}`));
  byId("gain-note").textContent = `Mode ${data.best} beside greedy. Right of zero is better, and a bar that touches zero is too close to call.`;
  const bar = { x: [low, high], y: [0, 0], mode: "lines", line: { color, width: 10 }, opacity: 0.45 };
  const point = { x: [share], y: [0], mode: "markers", marker: { color, size: 16 } };
  const [least, most] = [Math.min(low, 0), Math.max(high, 0)];
  const spare = (most - least) / 4 || 0.01;
  const xaxis = { tickformat: ".3~%", nticks: 6, zerolinecolor: colour("ink"), range: [least - spare, most + spare] };
  plot(byId("gain"), [bar, point], { height: 70, showlegend: false, hovermode: false, xaxis, yaxis: { visible: false, range: [-1, 1] } });
}

function showWhatIf() {
  byId("what-if-card").hidden = !data.what_if.length;
  byId("what-if-note").textContent = `${data.what_if_title}.`;
  const sides = data.what_if.flatMap(({ more, less, lines }) => [{ ...more, line: lines[0] }, { ...less, line: lines[1] }]);
  const largest = Math.max(...sides.map(({ change }) => Math.abs(change ?? 0))) || 1;
  const bar = ({ change, line }) =>
    element("p", { className: "change" }, line, meter(Math.abs(change ?? 0) / largest, colour(change < 0 ? "red" : "green")));
  byId("what-if").append(...sides.map(bar));
}

function showResults() {
  const has = (limit) => data.limits.some((one) => one[limit] != null);
  const any = (test) => names.some(test);
  const ranOut = (name) => resourcesOf(name).flatMap((one) => one.ranOut);
  const overspent = (name) => resourcesOf(name).filter((one) => one.overspent).length;
  const isSpent = (name) => resourcesOf(name).some((one) => one.max != null && one.occupancy == null);
  const occupancy = (name) => mean(resourcesOf(name).flatMap((one) => one.occupancy ?? []));
  const ratio = ({ ratio }, name) =>
    ratio == null ? "–" : [balancing ? `${ratio.toFixed(3)}×` : percent(ratio), meter(balancing ? 1 / ratio : ratio, tint(name))];
  const title = (result, name) => [
    element(modes.includes(name) ? "strong" : "span", {}, name),
    element("div", {}, quiet(result.meaning + (result.tuned_step == null ? "" : ", tuned in hindsight"))),
  ];
  const whenOut = (_, name) =>
    number(ranOut(name).length / data.periods) + (ranOut(name).length ? `, at ${progressText(mean(ranOut(name)))}` : "");
  const columns = [
    ["", title],
    [objective, (result) => number(result.objective)],
    ["Of optimum", ratio],
    any(isSpent) && ["Unused", (result) => percent(result.unused_share)],
    any((name) => occupancy(name) != null) && ["Occupancy", (_, name) => percent(occupancy(name))],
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
  plot(target, traces, { height: window.innerWidth < 600 ? 380 : 340, hovermode: "x unified", xaxis, yaxis: { tickformat } });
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
  const isRented = resourcesOf(names[0]).some((one) => one.occupancy != null);
  const rented = isRented ? " Of what is rented, it is the amount in use at that moment." : "";
  const some = drawn.length < data.limits.length ? ` The ${drawn.length} most used resources can be chosen.` : "";
  byId("spend-note").textContent = `Use so far${meanNote}.${rented}${some}`;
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
    progressText(at) + (at != null && data.periods > 1 ? ` (mean of ${ranOut.length} periods)` : "");
  const fill = resourceTable(byId("resources"), [
    { title: "Resource", value: (one) => one.name, show: named },
    { title: "Used", value: (one) => (one.occupancy == null ? one.used : null) },
    { title: "Unused", value: (one) => (one.occupancy == null ? one.unused : null) },
    { title: "Mean occupancy", value: (one) => one.occupancy, show: (share) => percent(share) },
    { title: "Over max", value: (one) => one.overspent || null },
    { title: "Undelivered", value: (one) => (one.min ? one.undelivered : null) },
    { title: "Ran out at", value: (one) => mean(one.ranOut), show: when },
  ]);
  byId("result").append(...names.map((name) => new Option(name, name, false, name === ownMode)));
  byId("result").onchange = () => fill(resourcesOf(byId("result").value));
  byId("result").onchange();
}

showHead();
showGain();
showWhatIf();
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
