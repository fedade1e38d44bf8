-- Copied out of the spec: it starts on its backup without a publisher, and it plays folders or recordings.
ALTER TABLE tasks ADD COLUMN before_show BIGINT NOT NULL DEFAULT 0;
ALTER TABLE tasks ADD COLUMN has_lookups BIGINT NOT NULL DEFAULT 0;
CREATE INDEX tasks_with_lookups ON tasks (number) WHERE has_lookups = 1 AND state <> 'ended';

-- For a file on disk, a row holds only while the size and time of change are the file's.
CREATE TABLE media_files (
    account TEXT NOT NULL REFERENCES accounts (id),
    path TEXT NOT NULL,
    bytes BIGINT NOT NULL,
    modified_ms BIGINT NOT NULL,
    in_bucket BIGINT NOT NULL,
    -- Null for a file that was copied into the folder, which is not metered.
    uploaded_ms BIGINT,
    inspection TEXT NOT NULL,
    picture TEXT,
    PRIMARY KEY (account, path)
);

CREATE TABLE conversions (
    id TEXT PRIMARY KEY,
    account TEXT NOT NULL REFERENCES accounts (id),
    created_ms BIGINT NOT NULL,
    request TEXT NOT NULL,
    state TEXT NOT NULL,
    -- Rises each time that a node takes it. Only the latest may write.
    tries BIGINT NOT NULL DEFAULT 0,
    beat_ms BIGINT NOT NULL DEFAULT 0,
    percent BIGINT NOT NULL DEFAULT 0,
    error TEXT,
    warnings TEXT NOT NULL
);
CREATE INDEX conversions_by_account ON conversions (account, beat_ms);
CREATE INDEX conversions_to_do ON conversions (created_ms) WHERE state IN ('waiting', 'running');
