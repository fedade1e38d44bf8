-- Each worker process has a boot of its own, which holds its tasks and whose heartbeat ends their open intervals. Its
-- parent is the node's boot, which holds the lease.
ALTER TABLE boots ADD COLUMN parent TEXT;
ALTER TABLE boots ADD COLUMN pid BIGINT;

-- How often in a row the task's worker has died.
ALTER TABLE tasks ADD COLUMN worker_crashes BIGINT NOT NULL DEFAULT 0;
-- An operator has asked for the task to leave the worker that has it in this epoch.
ALTER TABLE tasks ADD COLUMN move_epoch BIGINT;

-- What outlasts a node's boots.
CREATE TABLE nodes (
    id TEXT PRIMARY KEY,
    draining BIGINT NOT NULL DEFAULT 0 CHECK (draining IN (0, 1)),
    processes TEXT NOT NULL DEFAULT '[]',
    -- Its last boot, if that ended without a goodbye and no other has begun.
    lost_boot TEXT
);
