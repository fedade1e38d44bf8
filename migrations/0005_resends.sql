-- A delivery that is sent again by hand gets its retries afresh. These attempts came before that.
ALTER TABLE deliveries ADD COLUMN earlier_attempts BIGINT NOT NULL DEFAULT 0;
