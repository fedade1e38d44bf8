// An account's plans and zones over time.

/** @param {Account} account @param {string} day */
export const termOn = ({ terms }, day) => terms.findLast((term) => term.effective_day <= day) ?? terms[0];

/** @param {Account} account */
export const bookedTerms = ({ terms, today }) => terms.filter((term) => term.effective_day > today);
