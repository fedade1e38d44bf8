-- A counter's samples of one UTC day, packed into one row once they are old. `amounts` holds runs of slots, with
-- spaces between them: "12:5,7" is 5 in the day's slot 12 and 7 in slot 13.
CREATE TABLE sample_days (
    day_ms BIGINT NOT NULL,
    counter TEXT NOT NULL,
    amounts TEXT NOT NULL,
    PRIMARY KEY (day_ms, counter)
);
