// Choosing a strip from the table, the time axis, the buttons or the address.
const byId = (id) => document.getElementById(id);
const PIXELS_A_MM = 96 / 25.4;
const PRINTED_MM = 260;
let [current, drawnWidth] = [1, 0];

function show(number) {
  current = number;
  drawnWidth = byId("strip").clientWidth;
  byId("strip").replaceChildren();
  drawStrip(byId("strip"), number, drawnWidth / PIXELS_A_MM);
  document.querySelector("tr[aria-current]")?.removeAttribute("aria-current");
  const row = byId(`event-${number}`);
  row.setAttribute("aria-current", "true");
  const box = row.closest(".scroll");
  box.scrollTop = Math.min(row.offsetTop - row.offsetHeight - 4, Math.max(box.scrollTop, row.offsetTop + row.offsetHeight - box.clientHeight));
  byId("position").textContent = `${row.sectionRowIndex + 1} of ${data.strips.length}`;
  byId("previous").disabled = !row.previousElementSibling;
  byId("next").disabled = !row.nextElementSibling;
  const { start, end } = data.strips[number - 1];
  byId("chosen").hidden = end - start > 0.9 * data.duration;
  Object.assign(byId("chosen").style, { left: `${(100 * start) / data.duration}%`, width: `${(100 * (end - start)) / data.duration}%` });
}

function showAddressed() {
  const number = Number(location.hash.match(/^#strip-(\d+)$/)?.[1]);
  const known = number >= 1 && number <= data.strips.length;
  show(known ? number : current);
  if (known) byId("viewer").scrollIntoView({ block: byId("viewer").offsetHeight < innerHeight ? "nearest" : "start" });
}

function go(number) {
  if (location.hash === `#strip-${number}`) showAddressed();
  else location.hash = `strip-${number}`;
}

const numberOf = (row) => Number(row.id.replace("event-", ""));
const step = (side) => byId(`event-${current}`)[side] && go(numberOf(byId(`event-${current}`)[side]));

function timeAt(event) {
  const box = document.querySelector(".overlay").getBoundingClientRect();
  return Math.min(Math.max((event.clientX - box.left) / box.width, 0), 1) * data.duration;
}

// Of the events that hold this time, the shortest; otherwise the nearest.
function nearest(time) {
  const costs = data.strips.map(({ span: [start, end] }) => Math.max(start - time, time - end, 0) + 1e-6 * (end - start));
  return costs.indexOf(Math.min(...costs)) + 1;
}

document.addEventListener("click", (event) => {
  const [link, row] = [event.target.closest('a[href^="#strip-"]'), event.target.closest("#events tbody tr")];
  if (link) {
    event.preventDefault();
    go(Number(link.hash.replace("#strip-", "")));
  } else if (row) go(numberOf(row));
  else if (event.target.closest("#axis")) go(nearest(timeAt(event)));
  else if (event.target.closest("#events th")) show(current);
});
byId("previous").addEventListener("click", () => step("previousElementSibling"));
byId("next").addEventListener("click", () => step("nextElementSibling"));

const hint = byId("reading").textContent;
byId("axis").addEventListener("mousemove", (event) => {
  const time = timeAt(event);
  byId("pointer").hidden = false;
  byId("pointer").style.left = `${(100 * time) / data.duration}%`;
  byId("reading").textContent = data.readings[Math.min(Math.floor(time / data.step), data.readings.length - 1)];
});
byId("axis").addEventListener("mouseleave", () => {
  byId("pointer").hidden = true;
  byId("reading").textContent = hint;
});

addEventListener("hashchange", showAddressed);
addEventListener("resize", () => byId("strip").clientWidth && byId("strip").clientWidth !== drawnWidth && show(current));
addEventListener("beforeprint", () => {
  byId("printed").replaceChildren();
  data.strips.forEach((strip, i) => (strip.printed || i + 1 === current) && drawStrip(byId("printed"), i + 1, PRINTED_MM));
});
showAddressed();
