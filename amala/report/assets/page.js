"use strict";

// A volume comes as one picture that holds its slices across the first axis, row by row.
async function readVolume(sheet) {
  const picture = new Image();
  await new Promise((resolve) => { picture.onload = resolve; picture.src = sheet.uri; });
  const context = new OffscreenCanvas(picture.width, picture.height).getContext("2d");
  context.drawImage(picture, 0, 0);
  const pixels = context.getImageData(0, 0, picture.width, picture.height).data;
  return {
    shape: [sheet.depth, sheet.height, sheet.width],
    at([slice, row, column]) {
      const y = Math.floor(slice / sheet.columns) * sheet.height + row;
      return pixels[4 * (y * picture.width + (slice % sheet.columns) * sheet.width + column)];
    },
  };
}

function drawPlane(canvas, volume, axis, index, isHeat) {
  const [down, across] = [0, 1, 2].filter((other) => other !== axis);
  canvas.height = volume.shape[down];
  canvas.width = volume.shape[across];
  const picture = new ImageData(canvas.width, canvas.height), voxel = [index, index, index];
  let place = 0;
  for (voxel[down] = 0; voxel[down] < canvas.height; voxel[down]++) {
    for (voxel[across] = 0; voxel[across] < canvas.width; voxel[across]++) {
      const level = volume.at(voxel);
      for (const colour of [0, 1, 2]) picture.data[place++] = isHeat ? 3 * level - 255 * colour : level;
      picture.data[place++] = 255;
    }
  }
  canvas.getContext("2d").putImageData(picture, 0, 0);
}

async function startViewer(viewer) {
  const figures = [...viewer.querySelectorAll("figure")], sliders = viewer.querySelectorAll("input");
  const volumes = await Promise.all(figures.map((figure) => readVolume(JSON.parse(figure.dataset.sheet))));
  JSON.parse(viewer.dataset.planes).forEach((plane, number) => {
    const axis = plane.axis ?? 0, slider = sliders[number];
    const draw = (index) => figures.forEach((figure, which) => {
      drawPlane(figure.querySelectorAll("canvas")[number], volumes[which], axis, index, "colour" in figure.dataset);
    });
    draw(plane.index);
    if (!slider) return;
    slider.max = volumes[0].shape[axis] - 1;
    slider.value = plane.index;
    slider.oninput = () => draw(slider.valueAsNumber);
  });
}

function sortBy(heading) {
  const sign = heading.getAttribute("aria-sort") === "descending" ? 1 : -1, body = heading.closest("table").tBodies[0];
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const names = new Intl.Collator("en", { numeric: true });
  const keyed = [...body.rows].map((row) => [row.cells[heading.cellIndex].textContent, row]);
  const isNumeric = keyed.every(([text]) => !isNaN(text));
  keyed.sort(([a], [b]) => sign * (isNumeric ? a - b : names.compare(a, b)));
  body.append(...keyed.map(([, row]) => row));
}

function showComponent(number, buttons) {
  buttons.forEach((button, own) => button.setAttribute("aria-pressed", own === number));
  for (const part of document.querySelectorAll("[data-component]")) part.hidden = +part.dataset.component !== number;
}

for (const button of document.querySelectorAll("#table th button")) button.onclick = () => sortBy(button.parentNode);
document.querySelectorAll("#components button").forEach((button, number, buttons) => {
  button.onclick = () => showComponent(number, buttons);
});
Promise.all([...document.querySelectorAll(".viewer")].map(startViewer)).then(() => { document.body.dataset.ready = ""; });
