// The list of drains, and what the page of a link or a switch says of its own.

import { html } from "./dom.js";
import { counted, placeName, portId } from "./format.js";
import { badge, empty, flowLinks, heading, muted, notice, partOf } from "./widgets.js";

const MOST_SHOWN = 20;

const endButton = ({ id }) => html("button", { "data-undrain": id }, "End the drain");
const pageOf = ({ switch: dpid, port }) =>
  port === null ? `#switch/${dpid}` : `#link/${portId({ dpid, port })}`;
const titleOf = (drain) => `${drain.port === null ? "Switch" : "Link"} ${placeName(drain)}`;

export function drainList({ drains }) {
  if (!drains.length)
    return empty("No drains", "Pick a link or a switch, and drain it before you work on it.");
  return drains.map((drain) =>
    html(
      "section",
      { class: "drain" },
      heading(
        html("a", { href: pageOf(drain) }, titleOf(drain)),
        badge(drain.state),
        endButton(drain),
      ),
      whatIsLeft(drain),
    ),
  );
}

/** `places` are a switch, or the two ends of a link, of which a drain may name either. */
export function drainParts({ drains }, ...places) {
  const ids = places.map(({ dpid, port = null }) => portId({ dpid, port }));
  const drain = drains.find(({ switch: dpid, port }) => ids.includes(portId({ dpid, port })));
  const [{ dpid, port }] = places;
  const body = JSON.stringify({ switch: `0x${BigInt(dpid).toString(16)}`, port });
  return drain
    ? { controls: [badge(drain.state), endButton(drain)], report: whatIsLeft(drain) }
    : { controls: html("button", { "data-drain": body }, "Drain") };
}

function whatIsLeft({ state, remaining, remaining_count: count, carries_broadcast }) {
  if (state === "drained") return html("p", { class: "success" }, "No traffic is left on it.");
  const shown = remaining.slice(0, MOST_SHOWN);
  const left = [count > 0 && counted(count, "flow"), carries_broadcast && "broadcast"];
  return [
    state === "blocked"
      ? notice(`It still carries ${left.filter(Boolean).join(" and ")}.`)
      : muted("Traffic is leaving."),
    html(
      "dl",
      { class: "facts" },
      shown.map(({ flow, reason }) => [
        html("dt", {}, flowLinks([flow])),
        html("dd", {}, reason ?? "it is leaving"),
      ]),
    ),
    partOf(shown.length, count, "The command qos-app drain --json lists more."),
  ];
}
