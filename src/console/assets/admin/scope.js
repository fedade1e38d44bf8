// The choice of which accounts a token or a webhook reaches.

import { list } from "../lib/api.js";
import { may } from "../lib/session.js";
import { accountChoices, select } from "../ui/form.js";

export async function scopeSelect() {
  const choices = accountChoices(await list("/v1/accounts", { brief: true }));
  return select("account", may.oversee() ? [["", "All accounts"], ...choices] : choices);
}
