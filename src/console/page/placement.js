// Which node has which shard, and what is moving.

/** Fills a table from the nodes of `api/cluster`: a row for each node, and a column for each shard. */
export class Placement {
  drawn = "";

  constructor(frame, formatBytes) {
    this.head = frame.querySelector("thead");
    this.body = frame.querySelector("tbody");
    this.formatBytes = formatBytes;
  }

  update(nodes) {
    const count = Math.max(0, ...nodes.flatMap(({ replicas }) => replicas.map(({ shard }) => shard + 1)));
    const shards = Array.from({ length: count }, (_, shard) => shard);
    const rows = nodes.map(({ address, leaving, replicas }) => [
      [leaving ? `${address}, leaving` : address, "name"],
      [this.formatBytes(replicas.reduce((sum, { bytes }) => sum + bytes, 0))],
      ...shards.map((number) => describe(replicas.find(({ shard }) => shard === number))),
    ]);
    // Drawing the same again would end a selection.
    const state = JSON.stringify(rows);
    if (state === this.drawn) return;
    this.drawn = state;
    const titles = ["Node", "Stored", ...shards.map((shard) => `Shard ${shard}`)];
    this.head.replaceChildren(row("th", titles.map((title) => [title])));
    this.body.replaceChildren(...rows.map((cells) => row("td", cells)));
  }
}

/** A cell's text and class. */
function describe(replica) {
  if (!replica) return [""];
  if (replica.state !== "placed") return [replica.state, replica.state];
  return replica.role === "leader" ? ["leads", "accent"] : ["follows", "muted"];
}

function row(tag, cells) {
  const line = document.createElement("tr");
  for (const [textContent, className = ""] of cells) {
    line.append(Object.assign(document.createElement(tag), { textContent, className }));
  }
  return line;
}
