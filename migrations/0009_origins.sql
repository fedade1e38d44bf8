-- Keys that sign requests. Checking a signature takes the secret itself, so it is sealed and not hashed.
CREATE TABLE access_keys (
    id TEXT PRIMARY KEY,
    sealed_secret TEXT NOT NULL,
    name TEXT,
    role TEXT NOT NULL,
    account TEXT NOT NULL REFERENCES accounts (id),
    created_ms BIGINT NOT NULL,
    revoked_ms BIGINT
);

-- Copied out of the spec of a task that has an origin.
CREATE TABLE origins (
    task TEXT PRIMARY KEY REFERENCES tasks (id),
    api TEXT NOT NULL,
    alias TEXT,
    updated_ms BIGINT,
    has_callback BIGINT NOT NULL
);
CREATE INDEX origins_by_alias ON origins (alias) WHERE alias IS NOT NULL;

-- The events that a task's own callback has yet to be told of.
CREATE TABLE callbacks (
    task TEXT NOT NULL,
    event BIGINT NOT NULL REFERENCES events (id) ON DELETE CASCADE,
    attempts BIGINT NOT NULL DEFAULT 0,
    due_ms BIGINT NOT NULL DEFAULT 0,
    PRIMARY KEY (task, event)
);
CREATE INDEX callbacks_by_event ON callbacks (event);
