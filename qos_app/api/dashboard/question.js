// "Is there a path for this?", its answer, and reserving it.

import { get, send } from "./api.js";
import { $, html, render } from "./dom.js";
import { routeFacts } from "./flows.js";
import { bandwidth, duration, percent } from "./format.js";
import { facts, notice } from "./widgets.js";

const VERDICTS = {
  infeasible: "No path can meet this.",
  not_found: "No path was found, though one may exist.",
};

const newKey = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

export class Question {
  /** The path that is on show. */
  found = null;
  #form = $("path-form");
  #changed;
  /** Names the form's present contents: for a late answer, and for a reservation asked twice. */
  #key = newKey();

  constructor(changed) {
    this.#changed = changed;
    this.#form.addEventListener("input", () => this.#forget());
    this.#form.addEventListener("submit", (event) => {
      event.preventDefault();
      this.#attempt(() => this.#ask());
    });
    $("answer").addEventListener("click", (event) => {
      if (event.target.id === "reserve") this.#attempt(() => this.#reserve());
    });
  }

  async listAlgorithms() {
    const menu = this.#form.elements.algorithm;
    if (menu.length > 1) return;
    const { examples } = (await get("openapi.json")).components.schemas.PathRequest.properties
      .algorithm;
    render(
      menu,
      html("option", { value: "" }, "default"),
      examples.map((name) => html("option", {}, name)),
    );
  }

  #read() {
    const body = { match: {} };
    for (const [name, text] of new FormData(this.#form)) {
      const [outer, inner] = name.split(".");
      if (text.trim()) (inner ? body[outer] : body)[inner ?? outer] = text.trim();
    }
    return { ...body, protect: "protect" in body };
  }

  async #ask() {
    this.#forget();
    const key = this.#key;
    const answer = await send("POST", "v1/paths", this.#read());
    if (key !== this.#key) return;
    if (answer.status !== "found") {
      this.#show(null, notice(html("b", {}, VERDICTS[answer.status]), " ", answer.reason));
      return;
    }
    const { delay_ms, jitter_ms, loss, bandwidth_mbps } = answer.totals;
    this.#show(
      answer,
      html("p", { class: "success" }, html("b", {}, "There is a path."), " Nothing is booked yet."),
      facts({
        ...routeFacts(answer),
        Delay: duration(delay_ms),
        Jitter: duration(jitter_ms),
        Loss: percent(loss),
        "Free bandwidth": bandwidth_mbps != null && bandwidth(bandwidth_mbps),
      }),
      html("button", { id: "reserve", class: "primary more" }, "Reserve it"),
    );
  }

  async #reserve() {
    const made = await send("POST", "v1/reservations", this.#read(), {
      "Idempotency-Key": this.#key,
    });
    this.#forget();
    location.hash = `flow/${made.id}`;
  }

  async #attempt(action) {
    const box = $("question");
    if (box.ariaBusy) return;
    box.ariaBusy = "true";
    try {
      await action();
    } catch (problem) {
      this.#complain(problem);
    } finally {
      box.ariaBusy = null;
    }
  }

  #complain({ message, errors = [] }) {
    const lines = errors.map(({ field, detail }) => {
      const input = this.#form.elements[field];
      if (!input) return detail;
      input.ariaInvalid = "true";
      input.closest("details")?.setAttribute("open", "");
      return [html("b", {}, input.labels[0].firstChild.data.trim(), ": "), detail];
    });
    this.#show(
      null,
      (lines.length ? lines : [message]).map((line) => notice(line)),
    );
    this.#form.querySelector("[aria-invalid]")?.focus();
  }

  #forget() {
    this.#key = newKey();
    for (const input of this.#form.elements) input.ariaInvalid = null;
    this.#show(null);
  }

  #show(found, ...content) {
    this.found = found;
    render($("answer"), content);
    this.#changed();
  }
}
