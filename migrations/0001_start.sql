-- One schema for SQLite and PostgreSQL. Times are milliseconds since 1970 in UTC, flags are 0 or 1, and decimals are
-- text, which is never summed in SQL. "Sealed" columns are encrypted with the service's secret key.

CREATE TABLE settings (
    name TEXT PRIMARY KEY,
    value TEXT NOT NULL
);

-- Writers lock a row by raising it, so numbers are handed out in commit order.
CREATE TABLE sequences (
    name TEXT PRIMARY KEY,
    value BIGINT NOT NULL
);
INSERT INTO sequences (name, value) VALUES ('tasks', 0), ('events', 0), ('audit', 0);

-- One run of one node. Its heartbeat is its lease on its tasks, and the end of its open intervals.
CREATE TABLE boots (
    id TEXT PRIMARY KEY,
    node TEXT NOT NULL,
    region TEXT NOT NULL,
    capacity BIGINT NOT NULL,
    used BIGINT NOT NULL DEFAULT 0,
    draining BIGINT NOT NULL DEFAULT 0 CHECK (draining IN (0, 1)),
    started_ms BIGINT NOT NULL,
    heartbeat_ms BIGINT NOT NULL,
    -- The number of the last batch, so that one sent twice counts once.
    batch BIGINT NOT NULL DEFAULT 0
);

CREATE TABLE accounts (
    id TEXT PRIMARY KEY,
    created_ms BIGINT NOT NULL,
    settings TEXT NOT NULL,
    calendar TEXT NOT NULL,
    currency TEXT NOT NULL,
    arrears TEXT NOT NULL,
    -- The oldest day that has no closed bill, and its bounds.
    open_day TEXT NOT NULL,
    open_start_ms BIGINT NOT NULL,
    open_end_ms BIGINT NOT NULL,
    -- Rises with everything that could change a bill, so that a close can tell that it rated stale usage.
    revision BIGINT NOT NULL DEFAULT 0
);

CREATE TABLE tasks (
    id TEXT PRIMARY KEY,
    number BIGINT NOT NULL UNIQUE,
    account TEXT NOT NULL REFERENCES accounts (id),
    schedule TEXT,
    created_ms BIGINT NOT NULL,
    request_fingerprint TEXT NOT NULL,
    version BIGINT NOT NULL DEFAULT 1,
    deleted BIGINT NOT NULL DEFAULT 0 CHECK (deleted IN (0, 1)),
    sealed_spec TEXT NOT NULL,
    -- Copied out of the spec for searching and placing.
    search TEXT NOT NULL,
    labels TEXT NOT NULL,
    region TEXT,
    start_ms BIGINT NOT NULL,
    end_ms BIGINT NOT NULL,
    weight BIGINT NOT NULL,
    ingest_fingerprint TEXT,
    -- The open entry of the timeline.
    state TEXT NOT NULL,
    reason TEXT,
    since_ms BIGINT NOT NULL,
    billable BIGINT NOT NULL DEFAULT 0 CHECK (billable IN (0, 1)),
    deadline_ms BIGINT,
    -- The sum of the timeline's closed billable entries.
    billed_ms BIGINT NOT NULL DEFAULT 0 CHECK (billed_ms >= 0),
    degraded BIGINT NOT NULL DEFAULT 0 CHECK (degraded IN (0, 1)),
    media_status TEXT NOT NULL DEFAULT '{}',
    -- A task with no boot is dormant until wake_ms, a command or its end.
    boot TEXT,
    epoch BIGINT NOT NULL DEFAULT 0,
    claimed_ms BIGINT NOT NULL DEFAULT 0,
    wake_ms BIGINT,
    -- During a drain: empty while a successor is wanted, then the successor's boot.
    successor TEXT,
    crashes BIGINT NOT NULL DEFAULT 0,
    commands_issued BIGINT NOT NULL DEFAULT 0,
    commands_done BIGINT NOT NULL DEFAULT 0
);
CREATE INDEX tasks_by_account ON tasks (account, number);
CREATE INDEX tasks_by_state ON tasks (state, number);
CREATE INDEX tasks_by_boot ON tasks (boot) WHERE boot IS NOT NULL;
CREATE INDEX tasks_by_wake ON tasks (wake_ms, number) WHERE wake_ms IS NOT NULL;
CREATE INDEX tasks_by_end ON tasks (end_ms) WHERE state <> 'ended';
CREATE INDEX tasks_by_ingest ON tasks (ingest_fingerprint) WHERE ingest_fingerprint IS NOT NULL;
CREATE INDEX tasks_by_successor ON tasks (successor) WHERE successor IS NOT NULL;

-- Keyed hashes of the destinations and ingest key that a task must have to itself.
CREATE TABLE reservations (
    fingerprint TEXT NOT NULL,
    task TEXT NOT NULL REFERENCES tasks (id),
    PRIMARY KEY (fingerprint, task)
);
CREATE INDEX reservations_by_task ON reservations (task);

CREATE TABLE commands (
    task TEXT NOT NULL REFERENCES tasks (id),
    number BIGINT NOT NULL,
    command TEXT NOT NULL,
    PRIMARY KEY (task, number)
);

CREATE TABLE timeline (
    task TEXT NOT NULL REFERENCES tasks (id),
    start_ms BIGINT NOT NULL,
    end_ms BIGINT NOT NULL,
    state TEXT NOT NULL,
    billable BIGINT NOT NULL CHECK (billable IN (0, 1)),
    reason TEXT,
    PRIMARY KEY (task, start_ms),
    CHECK (end_ms > start_ms)
);

-- Time meters. While an interval has a boot it is open, and end_ms is only its deadline.
CREATE TABLE intervals (
    task TEXT NOT NULL,
    meter TEXT NOT NULL,
    series TEXT NOT NULL,
    instance BIGINT NOT NULL,
    start_ms BIGINT NOT NULL,
    end_ms BIGINT NOT NULL,
    boot TEXT,
    account TEXT NOT NULL,
    labels TEXT NOT NULL,
    PRIMARY KEY (task, meter, series, instance, start_ms)
);
CREATE INDEX intervals_by_period ON intervals (account, meter, end_ms);
CREATE INDEX intervals_open ON intervals (boot, task) WHERE boot IS NOT NULL;

CREATE TABLE counters (
    id TEXT PRIMARY KEY,
    account TEXT NOT NULL,
    task TEXT NOT NULL,
    meter TEXT NOT NULL,
    dimensions TEXT NOT NULL
);
CREATE INDEX counters_by_task ON counters (account, task);

CREATE TABLE samples (
    slot_ms BIGINT NOT NULL,
    counter TEXT NOT NULL,
    amount BIGINT NOT NULL CHECK (amount >= 0),
    PRIMARY KEY (slot_ms, counter)
);

-- The samples summed over tasks, which is all that rating reads. Each boot has its own rows, so nodes never contend.
CREATE TABLE totals (
    account TEXT NOT NULL,
    meter TEXT NOT NULL,
    slot_ms BIGINT NOT NULL,
    series TEXT NOT NULL,
    boot TEXT NOT NULL,
    amount BIGINT NOT NULL CHECK (amount >= 0),
    PRIMARY KEY (account, meter, slot_ms, series, boot)
);

CREATE TABLE imports (
    account TEXT NOT NULL REFERENCES accounts (id),
    id TEXT NOT NULL,
    meter TEXT NOT NULL,
    start_ms BIGINT NOT NULL,
    end_ms BIGINT NOT NULL,
    record TEXT NOT NULL,
    void_reason TEXT,
    PRIMARY KEY (account, id)
);
CREATE INDEX imports_by_period ON imports (account, meter, end_ms);

-- Periods whose usage changed after their days closed. The next close posts the differences.
CREATE TABLE late_periods (
    account TEXT NOT NULL REFERENCES accounts (id),
    start_ms BIGINT NOT NULL,
    end_ms BIGINT NOT NULL,
    PRIMARY KEY (account, start_ms, end_ms)
);

CREATE TABLE plans (
    name TEXT PRIMARY KEY,
    toml TEXT NOT NULL
);

CREATE TABLE tariffs (
    version TEXT PRIMARY KEY,
    tariff TEXT NOT NULL
);

-- Closed bills. Only the exported flag ever changes.
CREATE TABLE bills (
    account TEXT NOT NULL REFERENCES accounts (id),
    day TEXT NOT NULL,
    start_ms BIGINT NOT NULL,
    end_ms BIGINT NOT NULL,
    plan_version TEXT NOT NULL REFERENCES tariffs (version),
    total TEXT NOT NULL,
    -- The earliest day whose usage this bill has a line for.
    first_usage_day TEXT NOT NULL,
    exported BIGINT NOT NULL DEFAULT 0 CHECK (exported IN (0, 1)),
    bill TEXT NOT NULL,
    PRIMARY KEY (account, day)
);
CREATE INDEX bills_to_export ON bills (day) WHERE exported = 0;

-- Top-ups, credits and packages. An id counts once per account and kind.
CREATE TABLE payments (
    account TEXT NOT NULL REFERENCES accounts (id),
    kind TEXT NOT NULL CHECK (kind IN ('topup', 'credit', 'package')),
    id TEXT NOT NULL,
    created_ms BIGINT NOT NULL,
    content TEXT NOT NULL,
    -- For a credit, the bill that carries it.
    posted_day TEXT,
    PRIMARY KEY (account, kind, id)
);

CREATE TABLE package_use (
    account TEXT NOT NULL REFERENCES accounts (id),
    package TEXT NOT NULL,
    month TEXT NOT NULL,
    quantity TEXT NOT NULL,
    PRIMARY KEY (account, package, month)
);

CREATE TABLE tokens (
    id TEXT PRIMARY KEY,
    hash TEXT NOT NULL UNIQUE,
    name TEXT,
    role TEXT NOT NULL,
    account TEXT REFERENCES accounts (id),
    created_ms BIGINT NOT NULL,
    revoked_ms BIGINT
);

CREATE TABLE audit (
    id BIGINT PRIMARY KEY,
    account TEXT,
    entry TEXT NOT NULL
);

CREATE TABLE events (
    id BIGINT PRIMARY KEY,
    time_ms BIGINT NOT NULL,
    kind TEXT NOT NULL,
    account TEXT NOT NULL,
    task TEXT,
    data TEXT NOT NULL
);
CREATE INDEX events_by_task ON events (task, id);
CREATE INDEX events_by_time ON events (time_ms);

CREATE TABLE webhooks (
    id TEXT PRIMARY KEY,
    account TEXT REFERENCES accounts (id),
    created_ms BIGINT NOT NULL,
    -- Empty for all; otherwise each kind between spaces.
    kinds TEXT NOT NULL,
    sealed_endpoint TEXT NOT NULL
);

CREATE TABLE deliveries (
    webhook TEXT NOT NULL REFERENCES webhooks (id) ON DELETE CASCADE,
    event BIGINT NOT NULL REFERENCES events (id) ON DELETE CASCADE,
    attempts BIGINT NOT NULL DEFAULT 0,
    -- Null once delivered or given up.
    due_ms BIGINT,
    delivered_ms BIGINT,
    last_error TEXT,
    PRIMARY KEY (webhook, event)
);
CREATE INDEX deliveries_due ON deliveries (webhook, due_ms) WHERE due_ms IS NOT NULL;
CREATE INDEX deliveries_by_event ON deliveries (event);

CREATE TABLE schedules (
    id TEXT PRIMARY KEY,
    account TEXT NOT NULL REFERENCES accounts (id),
    sealed_schedule TEXT NOT NULL,
    -- The start of the first run that has no task yet.
    next_ms BIGINT
);
