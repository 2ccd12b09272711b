// Runs in the head, so that the rows past a table's first page are hidden before they are read.

document.documentElement.classList.add("scripted");
addEventListener("DOMContentLoaded", () => {
  document.querySelectorAll(".plan").forEach(setUpPlan);
  document.querySelectorAll(".table").forEach(setUpTable);
});
addEventListener("keydown", (event) => event.key === "Escape" && select([]));
