// The form that changes a reservation. It sends only the fields that were edited.

import { send } from "./api.js";
import { $, render } from "./dom.js";
import { TermsForm } from "./terms.js";

export class Change {
  form = new TermsForm($("change-form"));
  #id = null;

  constructor() {
    this.form.element.addEventListener("submit", (event) => {
      event.preventDefault();
      this.form.attempt($("change-answer"), () => this.#submit());
    });
  }

  /** Filled once for each visit, so that a new reading does not undo what is typed. */
  show(flow) {
    $("change").hidden = !flow;
    if (flow && flow.id !== this.#id) {
      this.form.fill(flow);
      this.form.unmark();
      render($("change-answer"));
    }
    this.#id = flow?.id;
  }

  async #submit() {
    const [id, changes] = [this.#id, this.form.read()];
    if (Object.keys(changes).length)
      await send("PATCH", `v1/reservations/${id}`, changes).catch((problem) => {
        if (problem.status === 409) problem.message = `It stays as it was: ${problem.message}`;
        throw problem;
      });
    if (id === this.#id) location.hash = `flow/${id}`;
  }
}
