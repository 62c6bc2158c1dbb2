// What the page knows of the network: the latest readings, what has lately gone, and history.

import { nameSwitches, portId } from "./format.js";

export const HISTORY_MS = 300_000;

export class Network {
  /** By dpid, as text. */
  switches = new Map();
  /** By the id of their source port. */
  links = new Map();
  hosts = [];
  drains = [];
  stats = null;
  readAt = 0;

  update({ switches, links, hosts, drains, stats }, now) {
    Object.assign(this, { hosts, drains, stats, readAt: now });
    for (const entry of switches) this.switches.set(String(entry.dpid), { ...entry, seenAt: now });
    for (const link of links) {
      const id = portId(link.src);
      const history = this.links.get(id)?.history ?? [];
      history.push(sample(link, now));
      while (history[0].at < now - HISTORY_MS) history.shift();
      this.links.set(id, { ...link, id, history, seenAt: now });
    }
    // The API lists only what works, but a failure should show as one, not as a gap in the map.
    for (const known of [this.switches, this.links]) {
      for (const [id, entry] of known) {
        entry.isDown = entry.seenAt < now;
        if (entry.seenAt < now - HISTORY_MS) known.delete(id);
      }
    }
    nameSwitches([...this.switches.values()]);
  }

  isDrained(dpid) {
    return this.drains.some((drain) => drain.port === null && String(drain.switch) === dpid);
  }

  hostName(mac) {
    return this.hosts.find((host) => host.mac === mac)?.ips[0] ?? mac;
  }

  portName({ dpid, port }) {
    return this.switches.get(String(dpid))?.ports.find((entry) => entry.port === port)?.name;
  }
}

function sample(link, at) {
  const metrics = Object.entries(link.measured).map(([name, measured]) => {
    const { boundaries, updates } = link.policy[name];
    return [name, { measured, ...link.advertised[name], boundaries, updates }];
  });
  return { at, ...Object.fromEntries(metrics) };
}
