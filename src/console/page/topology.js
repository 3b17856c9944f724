// A cluster's nodes on a ring, with the links between them. Words and dashes say all that colour says.

const SVG = "http://www.w3.org/2000/svg";
const BOX = { width: 180, height: 66 };
/** Between neighbouring boxes: room for a link's label. */
const GAP = 90;
/** Boxes are wider than high, and so is the ring. */
const SQUASH = 0.7;
/** A longer address loses its middle. */
const NAME_CHARACTERS_MAX = 21;
/** From best to worst. */
const LINK_STATES = ["direct", "relayed", "broken"];

/** Fills a card from the nodes of `api/cluster`, and hides it if there are none. */
export class Topology {
  drawn = "";

  constructor(card) {
    this.card = card;
    this.picture = card.querySelector("svg");
    this.summary = card.querySelector("small");
    this.faults = card.querySelector("ul");
  }

  update(nodes) {
    // Drawing the same again would end a selection.
    const state = JSON.stringify(nodes);
    if (state === this.drawn) return;
    this.drawn = state;
    this.card.hidden = !nodes.length;
    if (!nodes.length) return;

    // What an unreachable node last said of its links is out of date.
    const reachable = nodes.filter((node) => node.reachable);
    const links = reachable.flatMap(({ address, links }) => links.map((link) => ({ from: address, ...link })));
    const led = reachable.some(({ role }) => role === "leader");
    this.summary.textContent = `${reachable.length} of ${nodes.length} nodes reachable${led ? "" : ", no leader"}`;
    this.faults.replaceChildren(...links.filter(({ state }) => state !== "direct").map(fault));
    this.draw(onRing(nodes), links);
  }

  draw(nodes, links) {
    const extent = (axis, size) => {
      const values = nodes.map((node) => node[axis]);
      return [Math.min(...values) - size / 2 - 2, Math.max(...values) - Math.min(...values) + size + 4];
    };
    const [[left, width], [top, height]] = [extent("x", BOX.width), extent("y", BOX.height)];
    set(this.picture, { viewBox: `${left} ${top} ${width} ${height}`, width, height }).replaceChildren();
    nodes.forEach((one, index) => {
      for (let other = index + 1; other < nodes.length; other++) {
        // Links through the centre would have their middles, and so their labels, in one place.
        const central = 2 * (other - index) === nodes.length && nodes.length > 2;
        drawLink(this.picture, one, nodes[other], links, central ? 0.38 : 0.5);
      }
    });
    for (const node of nodes) drawNode(this.picture, node);
  }
}

function onRing(nodes) {
  const step = (2 * Math.PI) / nodes.length;
  const radius = nodes.length > 1 ? (BOX.width + GAP) / (2 * Math.sin(step / 2)) : 0;
  const first = nodes.length % 2 ? 0 : -step / 2;
  return nodes.map((node, index) => {
    const angle = first + index * step;
    return { ...node, x: radius * Math.sin(angle), y: -SQUASH * radius * Math.cos(angle) };
  });
}

/** One line for both directions, which shows the worse. If neither is known, there is no line. */
function drawLink(picture, one, other, links, labelAt) {
  const ends = [one.address, other.address];
  const known = links.filter(({ from, to }) => ends.includes(from) && ends.includes(to));
  const state = LINK_STATES.findLast((state) => known.some((link) => link.state === state));
  if (!state) return;
  const group = shape(picture, "g", { class: `link ${state}` });
  shape(group, "line", { x1: one.x, y1: one.y, x2: other.x, y2: other.y });
  const along = (axis) => one[axis] + labelAt * (other[axis] - one[axis]);
  shape(group, "rect", { x: along("x") - 28, y: along("y") - 9, width: 56, height: 18 });
  shape(group, "text", { x: along("x"), y: along("y") }, state);
}

function drawNode(picture, { address, client_address, role, reachable, lag, x, y }) {
  const state = reachable ? role : "unreachable";
  const group = shape(picture, "g", { class: `node ${state}`, transform: `translate(${x} ${y})` });
  shape(group, "title", {}, client_address ? `${address}, for clients ${client_address}` : address);
  shape(group, "rect", { x: -BOX.width / 2, y: -BOX.height / 2, ...BOX, rx: 10 });
  shape(group, "text", { class: "address", y: -18 }, shortened(address));
  shape(group, "text", { class: "role" }, state);
  shape(group, "text", { class: "muted", y: 18 }, `lag ${lag?.toLocaleString("en") ?? "unknown"}`);
}

function fault({ from, to, state, via }) {
  const item = document.createElement("li");
  item.className = state;
  item.textContent = `${from} to ${to}: ${state}${via ? ` via ${via}` : ""}`;
  return item;
}

function shortened(address) {
  const half = (NAME_CHARACTERS_MAX - 1) / 2;
  return address.length > NAME_CHARACTERS_MAX ? `${address.slice(0, half)}…${address.slice(-half)}` : address;
}

function shape(parent, tag, attributes, text = "") {
  const node = parent.appendChild(document.createElementNS(SVG, tag));
  node.textContent = text;
  return set(node, attributes);
}

function set(node, attributes) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}
