// Drawing a strip. One SVG unit is one CSS millimetre, so the paper is true to scale in print.
const data = JSON.parse(document.getElementById("data").textContent);
const MM_A_SECOND = 25;
const PULSE_MM = 10; // The margin that holds the calibration pulse.
const LABELS_MM = 5; // The band that holds the beat labels.
const EPISODE_NAMES = { vf: "VF", vt: "VT", tachycardia: "tachycardia", af: "AF", pause: "pause", gap: "no beats", noise: "noise" };

function element(parent, name, attributes = {}, text = "") {
  const drawn = name === "svg" || parent instanceof SVGElement;
  const made = drawn ? document.createElementNS("http://www.w3.org/2000/svg", name) : document.createElement(name);
  for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
  made.textContent = text;
  return parent.appendChild(made);
}

function clock(time) {
  const two = (value) => String(Math.floor(value) % 60).padStart(2, "0");
  return `${Math.floor(time / 3600)}:${two(time / 60)}:${two(time)}`;
}

function sheet(parent, width, height, label) {
  const size = { width: `${width}mm`, height: `${height}mm`, viewBox: `0 0 ${width} ${height}` };
  return element(parent, "svg", { ...size, role: "img", "aria-label": label });
}

function grid(svg, width, height, step, name) {
  let d = "";
  for (let x = 0; x <= width; x += step) d += `M${x} 0v${height}`;
  for (let y = 0; y <= height; y += step) d += `M0 ${y}h${width}`;
  element(svg, "path", { class: name, d });
}

// Shades the seconds that raised the risk, and underlines episodes. `across` turns a time into millimetres.
function highlight(svg, strip, start, end, across, top, bottom) {
  const visible = ([from, to]) => to > start && from < end;
  const box = ([from, to]) => ({ x: across(Math.max(from, start)), width: across(Math.min(to, end)) - across(Math.max(from, start)) });
  for (const span of strip.raised.filter(visible)) {
    element(svg, "rect", { class: "raised", ...box(span), y: top, height: bottom - top });
    element(svg, "rect", { class: "flagged", ...box(span), y: top, height: 0.9 }); // This bar survives a grey printer.
  }
  for (const episode of strip.episodes.filter(visible)) {
    const { x, width } = box(episode);
    // These two can overlap the others, so each has a bar and a name of its own.
    const level = ["tachycardia", "af"].indexOf(episode[2]) + 1;
    element(svg, "rect", { class: episode[2], x, width, y: bottom - 0.9 - 0.5 * level, height: level ? 0.5 : 0.9 });
    const name = x + width - 0.6 - [0, 10, 31][level];
    if (name > x + 7 + 10 * (level === 1)) element(svg, "text", { class: `episode ${episode[2]}`, x: name, y: bottom - 2.4 }, EPISODE_NAMES[episode[2]]);
  }
}

function drawRow(parent, strip, samples, start, seconds) {
  const end = Math.min(start + seconds, strip.end);
  const [width, height] = [PULSE_MM + seconds * MM_A_SECOND, LABELS_MM + strip.height];
  const across = (time) => PULSE_MM + (time - start) * MM_A_SECOND;
  const svg = sheet(parent, width, height, `ECG from ${clock(start)}`);
  element(svg, "rect", { class: "ground", width, height });
  highlight(svg, strip, start, end, across, 0, height);
  grid(svg, width, height, 1, "fine");
  grid(svg, width, height, 5, "bold");
  for (const text of svg.querySelectorAll("text")) svg.append(text);
  if (strip.pulse) element(svg, "path", { class: "pulse", d: `M1 ${height - 5}h1.5v${-strip.pulse}h5v${strip.pulse}h1.5` });
  element(svg, "text", { class: "time", x: 0.7, y: height - 1.4 }, clock(start));

  let [d, pen] = ["", "M"];
  const last = Math.min(samples.byteLength / 2 - 1, Math.round((end - strip.first) * strip.fs));
  for (let i = Math.max(0, Math.round((start - strip.first) * strip.fs)); i <= last; i++) {
    const value = samples.getInt16(2 * i, true);
    if (value !== data.invalid) d += `${pen}${across(strip.first + i / strip.fs).toFixed(2)} ${(height - value / data.stepsAMm).toFixed(2)}`;
    pen = value === data.invalid ? "M" : "L";
  }
  element(svg, "path", { class: "trace", d });

  strip.beats.forEach((ms, i) => {
    const time = strip.start + ms / 1000;
    if (time >= start && time < end) element(svg, "text", { class: `beat ${strip.kinds[i]}`, x: Math.min(across(time), width - 1.3), y: 3.8 }, strip.kinds[i]);
    const interval = ms - strip.beats[i - 1];
    const middle = time - interval / 2000;
    const broken = strip.episodes.some(([from, to, kind]) => (kind === "vf" || kind === "noise") && from < time && to > time - interval / 1000);
    if (interval >= 380 && middle >= start && middle < end - 0.1 && !broken) element(svg, "text", { class: "interval", x: across(middle), y: 3.6 }, interval);
  });
}

function drawPaper(parent, strip, roomMm) {
  const seconds = [10, 6, 5, 4, 3].find((each) => PULSE_MM + each * MM_A_SECOND <= roomMm) ?? 2;
  const samples = new DataView(Uint8Array.from(atob(strip.trace), (letter) => letter.charCodeAt(0)).buffer);
  for (let start = strip.start; start < strip.end - 0.05; start += seconds) drawRow(parent, strip, samples, start, seconds);
}

// Beat times alone have no waveform, so their strip is a tachogram.
function drawIntervals(parent, strip, roomMm) {
  const [width, height, left, top, bottom] = [Math.min(roomMm, 260), 62, 10, 3, 55];
  const beats = strip.beats
    .map((ms, i) => ({ time: strip.start + ms / 1000, interval: ms - strip.beats[i - 1], kind: strip.kinds[i], i }))
    .filter((beat) => beat.interval < 1000 * data.pause);
  const ceiling = 400 * Math.ceil(Math.max(1000, ...beats.map((beat) => 1.05 * beat.interval)) / 400);
  const across = (time) => left + ((time - strip.start) / (strip.end - strip.start)) * (width - left - 6);
  const down = (interval) => bottom - (interval / ceiling) * (bottom - top);
  const svg = sheet(parent, width, height, `Intervals between beats from ${clock(strip.start)}`);
  highlight(svg, strip, strip.start, strip.end, across, top, bottom);
  for (let ms = 0; ms <= ceiling; ms += ceiling > 1600 ? 400 : 200) {
    element(svg, "path", { class: "rule", d: `M${left} ${down(ms)}H${across(strip.end)}` });
    element(svg, "text", { class: "interval", x: left / 2, y: down(ms) + 0.9 }, ms);
  }
  for (let time = strip.start; time <= strip.end; time += width < 150 ? 20 : 10) {
    element(svg, "path", { class: "rule", d: `M${across(time)} ${top}V${bottom}` });
    element(svg, "text", { class: "interval", x: across(time), y: bottom + 4.5 }, clock(time));
  }
  element(svg, "path", { class: "trace", d: beats.map((beat, i) => `${beats[i - 1]?.i === beat.i - 1 ? "L" : "M"}${across(beat.time)} ${down(beat.interval)}`).join("") });
  for (const beat of beats) element(svg, "circle", { class: beat.kind, cx: across(beat.time), cy: down(beat.interval), r: beat.kind === "N" ? 0.5 : 0.9 });
}

function drawStrip(parent, number, roomMm) {
  const strip = data.strips[number - 1];
  const cells = document.getElementById(`event-${number}`).cells;
  const [start, length, detail, risk] = [...cells].slice(1).map((cell) => cell.textContent);
  const figure = element(parent, "figure");
  const caption = element(figure, "figcaption");
  element(caption, "h2", {}, `${cells[0].firstChild.textContent} at ${start}`);
  const facts = [length, detail, cells[4].dataset.value && `risk ${risk}`, strip.span[1] > strip.end + 1 && strip.span[0] >= strip.start && "its onset is shown"];
  const line = element(caption, "p", { class: "quiet facts" });
  element(line, "span", {}, facts.filter(Boolean).join(" · "));
  element(line, "span", {}, strip.trace === undefined ? "Interval before each beat in ms; early beats are blue" : `${MM_A_SECOND} mm/s, ${strip.gain}`);
  if (strip.why) element(caption, "p", { class: strip.raised.length ? "why shaded" : "why" }, strip.why);
  (strip.trace === undefined ? drawIntervals : drawPaper)(element(figure, "div", { class: "paper" }), strip, roomMm);
}
