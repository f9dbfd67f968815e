// Draws the load, the outlook and prices, again whenever the server says that they have changed.

const NARROW_PX = 600;
const HOUR_MS = 3600_000;
const chart = document.getElementById("chart");
let data, key, fetching;

// Times are on the site's wall clock. Reading them as UTC keeps this browser's zone out of it.
const instant = (time) => Date.parse(time.replace(" ", "T") + "Z");
const shifted = (time, hours) => new Date(instant(time) + hours * HOUR_MS).toISOString().slice(0, 19);

function draw() {
  if (!data || !window.Plotly || !chart.clientWidth) return;
  const style = getComputedStyle(chart);
  const colour = (name) => style.getPropertyValue("--" + name);
  const narrow = chart.clientWidth < NARROW_PX;
  const range = narrow
    ? [shifted(data.now, -24), data.outlook_kw.length || data.price || data.free_kw ? shifted(data.now, 16) : data.until]
    : [data.since, data.until];
  const bars = (name, y, fill) => ({
    type: "bar", name, x: data.times, y, width: data.bar_s * 1000,
    marker: { color: colour(fill), line: { width: 0 } },
  });
  const traces = [
    bars("Base load", data.base_kw, "base"),
    bars("Cars", data.ev_kw, "cars"),
    {
      name: "Outlook", x: data.outlook_times, y: data.outlook_kw, mode: "lines",
      line: { color: colour("accent"), width: 2, dash: "dot" },
      fill: "tozeroy", fillcolor: colour("haze"),
    },
  ];
  const shapes = [{
    type: "line", x0: data.now, x1: data.now, yref: "paper", y0: 0, y1: 1,
    line: { color: colour("text"), width: 1 },
  }];
  if (data.limit_kw !== null) {
    traces.push({
      x: range, y: [data.limit_kw, data.limit_kw], mode: "lines", hoverinfo: "skip",
      line: { color: colour("bad"), width: 1.5, dash: "dash" },
    });
  }
  const steps = (name, x, y, stroke, dash) => ({
    name, x, y, mode: "lines", line: { color: colour(stroke), width: 1.5, shape: "hvh", dash },
  });
  if (data.free_kw) traces.push(steps("Free of peak charge", data.free_times, data.free_kw, "wait"));
  if (data.price) {
    traces.push(
      { ...steps("Price", data.price_times, data.price, "price"), yaxis: "y2" },
      { ...steps("Estimated price", data.price_times, data.estimated_price, "price", "2px,3px"), yaxis: "y2" },
    );
  }
  const scale = {
    rangemode: "tozero", fixedrange: true, automargin: true, ticklabelstandoff: 6,
    gridcolor: colour("rule"), zerolinecolor: colour("rule"),
  };
  Plotly.react(chart, traces, {
    width: chart.clientWidth, height: chart.clientHeight,
    margin: { l: 8, r: 4, t: 20, b: 40 },
    paper_bgcolor: "rgba(0,0,0,0)", plot_bgcolor: "rgba(0,0,0,0)",
    font: { family: style.fontFamily, size: 12, color: colour("faint") },
    barmode: "stack", bargap: 0, showlegend: false, dragmode: false, hovermode: "x unified",
    hoversubplots: "axis",
    hoverlabel: { bgcolor: colour("card"), bordercolor: colour("rule"), font: { color: colour("text") } },
    xaxis: {
      type: "date", range, fixedrange: true, showgrid: false, tickangle: 0, ticks: "outside",
      tickcolor: colour("rule"), tick0: data.since, dtick: (narrow ? 12 : 6) * HOUR_MS,
      tickformat: "%H:%M\n%a %-d %b", hoverformat: "%a %H:%M", anchor: data.price ? "y2" : "y",
    },
    yaxis: {
      ...scale, domain: [data.price ? 0.32 : 0, 1], ticksuffix: " kW", nticks: 6,
      hoverformat: ",.1f", tickformat: ",~f",
    },
    yaxis2: { ...scale, domain: [0, 0.25], nticks: 4, hoverformat: ",.3f", tickformat: ",.2f" },
    shapes,
    annotations: [{ x: data.now, y: 1, yref: "paper", yanchor: "bottom", text: "now", showarrow: false }],
  }, { displayModeBar: false });
}

function describe() {
  const at = (times, values, pick) => {
    const value = pick(...values);
    const time = new Date(instant(times[values.indexOf(value)]) - data.bar_s * 500);
    const format = { weekday: "long", hour: "2-digit", minute: "2-digit", timeZone: "UTC" };
    return `${value.toFixed(1)} kW, ${time.toLocaleString("en-GB", format)}`;
  };
  const totals = data.ev_kw.map((kw, index) => kw + data.base_kw[index]);
  let words = `Peak since yesterday: ${at(data.times, totals, Math.max)}.`;
  if (data.outlook_kw.length) {
    words += ` Lowest in the outlook: ${at(data.outlook_times, data.outlook_kw, Math.min)}.`;
  }
  document.getElementById("chart-words").textContent = words;
}

async function refresh() {
  const wanted = document.getElementById("now").dataset.chart;
  if (wanted === key || fetching) return;
  fetching = true;
  const response = await fetch("chart.json", { signal: AbortSignal.timeout(20_000) }).catch(() => {});
  const fresh = response?.ok && (await response.json().catch(() => {}));
  fetching = false;
  if (!fresh) return;
  [data, key] = [fresh, wanted];
  chart.classList.toggle("priced", Boolean(data.price));
  const estimates = document.getElementById("estimates");
  if (estimates) estimates.hidden = !data.estimated_price?.some((price) => price !== null);
  describe();
  draw();
}

document.addEventListener("refreshed", refresh);
document.getElementById("plotly").addEventListener("load", draw);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", draw);
new ResizeObserver(draw).observe(chart);
refresh();
