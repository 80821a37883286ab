"use strict";
const index = JSON.parse(document.getElementById("index").textContent);
const search = document.getElementById("search");
const found = document.getElementById("found");
const MOST_FOUND = 15;

function reveal(anchor, name) {
  const section = document.getElementById(anchor);
  if (section === null || section.tagName !== "DETAILS") return;
  section.open = true;
  for (const member of section.querySelectorAll(".members span")) {
    member.classList.toggle("found", member.textContent === name);
  }
}

// 0 for the very name, 1 for its beginning, 2 for a part of it, 3 for none.
function closeness(name, wanted) {
  const place = name.toLowerCase().indexOf(wanted);
  return place < 0 ? 3 : place > 0 ? 2 : name.length > wanted.length ? 1 : 0;
}

function line(...parts) {
  const item = document.createElement("li");
  item.append(...parts);
  return item;
}

function describe([name, other, cluster, standing, r]) {
  const title = document.createElement("b");
  title.textContent = name;
  const item = line(title, other && ` (${other})`, `: ${index.standings[standing]} `);
  if (cluster >= 0) {
    const [caption, anchor] = index.clusters[cluster];
    const link = document.createElement("a");
    link.textContent = caption;
    link.href = `#${anchor}`;
    link.addEventListener("click", () => reveal(anchor, name));
    item.append(link, r && `, r = ${r}`);
  }
  return item;
}

search.addEventListener("input", () => {
  const wanted = search.value.trim().toLowerCase();
  found.replaceChildren();
  if (!wanted) return;
  const ranked = [[], [], [], []];
  for (const row of index.rows) {
    ranked[Math.min(closeness(row[0], wanted), closeness(row[1], wanted))].push(row);
  }
  const rows = ranked.slice(0, 3).flat();
  found.append(...rows.slice(0, MOST_FOUND).map(describe));
  if (!rows.length) found.append(line("Nothing has that name."));
  if (rows.length > MOST_FOUND) found.append(line(`and ${rows.length - MOST_FOUND} more`));
});

for (const link of document.querySelectorAll("#overview a")) {
  link.addEventListener("click", () => reveal(link.hash.slice(1)));
}
reveal(location.hash.slice(1));
document.getElementById("finder").hidden = false;
