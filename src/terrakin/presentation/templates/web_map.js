// The map is complete without this script. It holds no data, and writes users' text only as text.
for (const figure of document.querySelectorAll("figure.map")) {
  const [svg, scale, values, controls] = [".window svg", ".scale", ".values", ".controls"].map(
    (name) => figure.querySelector(name));
  const box = svg.viewBox.baseVal, whole = { width: box.width, height: box.height };
  const MOST_ZOOM = 256, clamp = (x, low, high) => Math.min(Math.max(x, low), high);
  controls.hidden = scale.hidden = false;

  function show(x, y, width) {
    const height = width * whole.height / whole.width, pixels = svg.clientWidth || whole.width;
    svg.setAttribute("viewBox",
      [clamp(x, 0, whole.width - width), clamp(y, 0, whole.height - height), width, height].join(" "));
    // The marks keep their size on the screen, but are a little smaller on a phone.
    svg.style.setProperty("--size", width / pixels * (pixels < 500 ? 0.75 : 1));
    figure.classList.toggle("zoomed", width < whole.width);
    const across = figure.dataset.across * width / whole.width;
    const power = 10 ** Math.floor(Math.log10(across / 5));
    const length = [5, 2, 1].map((factor) => factor * power).find((each) => each <= across / 4.99);
    scale.style.width = `${100 * length / across}%`;
    scale.textContent = `${length.toLocaleString("en", { maximumSignificantDigits: 1 })} ${figure.dataset.unit}`;
    values.hidden = true;
  }

  // `across` and `down`, from 0 to 1, give the point of the map that stays where it is.
  function zoom(factor, across = 0.5, down = 0.5) {
    const width = clamp(box.width * factor, whole.width / MOST_ZOOM, whole.width), gone = 1 - width / box.width;
    show(box.x + across * gone * box.width, box.y + down * gone * box.height, width);
  }

  function zoomAt(event, factor) {
    const frame = svg.getBoundingClientRect();
    event.preventDefault();
    zoom(factor, (event.clientX - frame.x) / frame.width, (event.clientY - frame.y) / frame.height);
  }

  function tell(event) {
    const site = event.target.closest(".site");
    values.hidden = !site;
    if (!site) return;
    values.textContent = site.getAttribute("aria-label");
    const at = site.getScreenCTM(), frame = svg.getBoundingClientRect();
    const x = at.e - frame.x, left = x > frame.width / 2 ? x - values.offsetWidth - 14 : x + 14;
    values.style.left = `${clamp(left, 0, frame.width - values.offsetWidth)}px`;
    values.style.top = `${clamp(at.f - frame.y + 10, 0, frame.height - values.offsetHeight)}px`;
  }

  // A browser would show each title as well, after a delay.
  for (const title of svg.querySelectorAll(".site > title")) {
    title.parentNode.setAttribute("aria-label", title.textContent);
    title.remove();
  }
  controls.addEventListener("click", (event) => {
    const button = event.target.closest("button");
    if (button?.dataset.zoom) zoom(Number(button.dataset.zoom));
    if (!button?.dataset.theme) return;
    figure.dataset.theme = button.dataset.theme;
    for (const each of controls.querySelectorAll("[data-theme]")) each.setAttribute("aria-pressed", each === button);
  });
  svg.addEventListener("dblclick", (event) => zoomAt(event, event.shiftKey ? 2 : 0.5));
  // The wheel scrolls the page until the reader has zoomed in. A pinch comes as a wheel with the Ctrl key.
  svg.addEventListener("wheel", (event) => {
    if (event.ctrlKey || box.width < whole.width) zoomAt(event, 2 ** clamp(event.deltaY / 200, -1, 1));
  }, { passive: false });
  let last = null;
  svg.addEventListener("pointerdown", (event) => { last = event; });
  svg.addEventListener("pointermove", (event) => {
    if (!last || !event.buttons || box.width === whole.width) return;
    const step = box.width / svg.clientWidth;
    show(box.x - (event.clientX - last.clientX) * step, box.y - (event.clientY - last.clientY) * step, box.width);
    last = event;
  });
  addEventListener("pointerup", () => { last = null; });
  for (const name of ["pointerover", "focusin"]) svg.addEventListener(name, tell);
  svg.addEventListener("mouseleave", () => { values.hidden = true; });
  new ResizeObserver(() => zoom(1)).observe(svg);
}
