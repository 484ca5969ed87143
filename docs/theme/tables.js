// Marks the tables that do not fit the page, or whose columns would be too narrow to read. See manual.css.
const NARROWEST_COLUMN = 130; // pixels, on a phone

function layOutTables() {
  const room = document.querySelector("article").clientWidth;
  for (const table of document.querySelectorAll("article table:not([class])")) {
    const names = [...table.querySelectorAll("th")].map((cell) => cell.textContent.trim());
    for (const cell of table.querySelectorAll("td")) {
      if (names[cell.cellIndex]) cell.dataset.column = names[cell.cellIndex];
    }
    table.removeAttribute("data-cards");
    const isCramped = room < 500 && names.length * NARROWEST_COLUMN > room;
    table.toggleAttribute("data-cards", isCramped || table.scrollWidth > room + 1);
  }
}

addEventListener("load", layOutTables);
addEventListener("resize", layOutTables);
