// Quantities and names as people read them.

const short = (number) => String(Number(number.toPrecision(3)));

export function bandwidth(mbps) {
  if (mbps >= 1000) return `${short(mbps / 1000)} Gbps`;
  return mbps > 0 && mbps < 1 ? `${short(mbps * 1000)} kbps` : `${short(mbps)} Mbps`;
}

export const duration = (ms) => `${short(Math.round(ms * 100) / 100)} ms`;
export const percent = (ratio) => `${short(Math.round(ratio * 1e4) / 100)}%`;
export const clock = (date) => date.toLocaleTimeString([], { hourCycle: "h23" });
export const counted = (count, noun) =>
  `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;

let switchNames = new Map();

/** Small dpids are numbers that someone chose; large ones hold a MAC address. */
export const dpidText = (dpid) => (dpid < 1e4 ? String(dpid) : `0x${BigInt(dpid).toString(16)}`);

/** Bridges on different machines are often all br0, so a shared name gets the dpid added. */
export function nameSwitches(switches) {
  const byName = Map.groupBy(switches, ({ name }) => name);
  switchNames = new Map(
    switches.map(({ dpid, name }) => [
      String(dpid),
      name && byName.get(name).length > 1 ? `${name}#${dpidText(dpid)}` : name,
    ]),
  );
}

export const switchName = (dpid) => switchNames.get(String(dpid)) ?? dpidText(dpid);
export const pathName = (dpids) => dpids.map(switchName).join(" → ");

/** A port has one link at most, so its name is the link's too. */
export const portId = ({ dpid, port }) => `${dpid}:${port}`;
