-- Where other nodes reach its API.
ALTER TABLE nodes ADD COLUMN url TEXT;

-- Copied out of the spec: it, or one of its cues, names a UDP port.
ALTER TABLE tasks ADD COLUMN has_udp BIGINT NOT NULL DEFAULT 0;
CREATE INDEX tasks_with_udp ON tasks (number) WHERE has_udp = 1 AND state <> 'ended';
