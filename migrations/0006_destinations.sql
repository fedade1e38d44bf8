-- Tasks and schedules hold copies, which a change of the destination rewrites.
CREATE TABLE destinations (
    id TEXT PRIMARY KEY,
    account TEXT NOT NULL REFERENCES accounts (id),
    sealed TEXT NOT NULL
);
