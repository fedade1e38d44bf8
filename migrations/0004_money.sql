-- The rules of rating that a bill closed under, by which its day is rated again. Older releases write the first.
ALTER TABLE bills ADD COLUMN rules BIGINT NOT NULL DEFAULT 1;

-- Closed days that an operator has had rated again, under today's rules and this tariff. Their bills stay as they are.
-- Days from before an account's first bill are here too, once late usage has been billed for them.
CREATE TABLE repriced_days (
    account TEXT NOT NULL REFERENCES accounts (id),
    day TEXT NOT NULL,
    plan_version TEXT NOT NULL REFERENCES tariffs (version),
    PRIMARY KEY (account, day)
);

CREATE TABLE repricings (
    id TEXT PRIMARY KEY,
    created_ms BIGINT NOT NULL,
    content TEXT NOT NULL
);

CREATE TABLE adjustments (
    account TEXT NOT NULL REFERENCES accounts (id),
    id TEXT NOT NULL,
    created_ms BIGINT NOT NULL,
    content TEXT NOT NULL,
    amount TEXT NOT NULL,
    -- One that undoes a line of a bill is a line too, and changes the balance when that bill closes.
    is_line BIGINT NOT NULL CHECK (is_line IN (0, 1)),
    posted_day TEXT,
    PRIMARY KEY (account, id)
);

-- Invoices and credit notes. No row ever changes.
CREATE TABLE invoices (
    number BIGINT PRIMARY KEY,
    account TEXT NOT NULL REFERENCES accounts (id),
    month TEXT NOT NULL,
    -- The id that a credit note was asked for under.
    request TEXT,
    content TEXT NOT NULL
);
CREATE INDEX invoices_by_account ON invoices (account, month);
INSERT INTO sequences (name, value) VALUES ('invoices', 0);

-- What holds an account back besides arrears: a suspension, its credit limit and its storage quota.
CREATE TABLE restraints (
    account TEXT PRIMARY KEY REFERENCES accounts (id),
    state TEXT NOT NULL
);
