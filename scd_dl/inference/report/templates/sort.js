// A click on a heading sorts its table. Cells sort by data-value if they have one, and unknown values go last.
for (const heading of document.querySelectorAll(".sortable th")) {
  const button = document.createElement("button");
  button.append(...heading.childNodes);
  heading.append(button);
  heading.addEventListener("click", () => {
    const was = heading.getAttribute("aria-sort");
    const rising = was ? was === "descending" : heading.dataset.first === "ascending";
    for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", rising ? "ascending" : "descending");
    const body = heading.closest("table").tBodies[0];
    const collator = new Intl.Collator("en", { numeric: true });
    const rows = [...body.rows].sort((first, second) => {
      const [a, b] = [first, second].map((row) => row.cells[heading.cellIndex]);
      const [x, y] = [a.dataset.value, b.dataset.value];
      if (x === "" || y === "") return (x === "") - (y === "");
      return (rising ? 1 : -1) * (x === undefined ? collator.compare(a.textContent, b.textContent) : x - y);
    });
    for (const row of rows) body.append(row);
  });
}
