const table = document.getElementById("fits");
const [head, ...rows] = table.rows;
const filter = document.getElementById("filter");
filter.hidden = false;
filter.addEventListener("input", () => {
  const words = filter.value.toLowerCase().split(/\s+/);
  for (const row of rows) {
    const text = [...row.cells].map((cell) => cell.textContent).join(" ").toLowerCase();
    row.hidden = !words.every((word) => text.includes(word));
  }
});
[...head.cells].forEach((heading, column) => {
  const text = (row) => row.cells[column].textContent;
  const number = (row) => parseFloat(text(row).replace(/^<.*/, "0").replaceAll(",", ""));
  const compare = column && !heading.classList.contains("words")
    ? (a, b) => number(a) - number(b)
    : (a, b) => text(a).localeCompare(text(b), "en", { numeric: true });
  const sort = () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of head.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    rows.sort((a, b) => !text(a) - !text(b) || sign * compare(a, b));
    head.parentNode.append(...rows);
  };
  heading.tabIndex = 0;
  heading.addEventListener("click", sort);
  heading.addEventListener("keydown", (event) => event.key === "Enter" && sort());
});
