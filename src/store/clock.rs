//! Notes on the clock, and taking back what a clock that was ahead has written.

use serde::{Deserialize, Serialize};

use super::sql::{json, sql};
use super::{Connection, Transaction};
use crate::billing::Bill;
use crate::error::Result;
use crate::metering::Meter;
use crate::task::lifecycle::State;
use crate::time::{DAY_MS, SECOND_MS, Span, Timestamp};

const DOUBTED_JUMP: &str = "clock_doubted_jump_ms";
const SLOW_SPELLS: &str = "clock_slow_spells";

/// A period, by a node's wall clock, in which that clock was far behind the service's.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct SlowSpell {
    pub wall: Span,
    pub behind_ms: i64,
}

#[derive(Serialize)]
pub(crate) struct FutureUsage {
    pub task_seconds: i64,
    pub bytes: i64,
}

impl Connection {
    pub(crate) async fn doubted_jump_ms(&mut self) -> Result<Option<i64>> {
        Ok(self.setting(DOUBTED_JUMP).await?.and_then(|text| text.parse().ok()))
    }

    pub(crate) async fn slow_spells(&mut self) -> Result<Vec<SlowSpell>> {
        let query = sql!("SELECT value FROM settings WHERE name = $1", SLOW_SPELLS);
        Ok(self.one(query, |row| row.json(0)).await?.unwrap_or_default())
    }

    /// The end of the latest day that any account has closed.
    pub(crate) async fn closed_until(&mut self) -> Result<Timestamp> {
        let latest = self.value::<Option<Timestamp>>(sql!("SELECT MAX(open_start_ms) FROM accounts")).await?;
        Ok(latest.flatten().unwrap_or_default())
    }

    /// The tasks that have reached an end which is still to come, each with its state before that.
    pub(crate) async fn tasks_ended_early(&mut self, now: Timestamp) -> Result<Vec<(String, Option<State>)>> {
        let query = "SELECT id, (SELECT state FROM timeline WHERE task = id ORDER BY timeline.start_ms DESC LIMIT 1)
            FROM tasks WHERE state = 'ended' AND deleted = 0 AND end_ms > $1
              AND (reason = 'end_time' OR reason = 'playlist_finished' AND start_ms > $1) ORDER BY number";
        self.all(sql!(query, now), |row| Ok((row.get(0)?, row.get(1)?))).await
    }
}

impl Transaction {
    pub(crate) async fn note_doubted_jump(&mut self, jump_ms: Option<i64>) -> Result<()> {
        self.replace_note(DOUBTED_JUMP, jump_ms.map(|ms| ms.to_string())).await
    }

    pub(crate) async fn note_slow_spells(&mut self, spells: &[SlowSpell]) -> Result<()> {
        self.replace_note(SLOW_SPELLS, Some(json(&spells))).await
    }

    pub(super) async fn replace_note(&mut self, name: &str, value: Option<String>) -> Result<()> {
        let save = "INSERT INTO settings (name, value) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = $2";
        let statement = match value {
            Some(value) => sql!(save, name, value),
            None => sql!("DELETE FROM settings WHERE name = $1", name),
        };
        self.run(statement).await.map(drop)
    }

    /// Removes the bills of days that end after `now` and returns them, oldest first. Their credits are due again.
    pub(crate) async fn withdraw_future_bills(&mut self, account: &str, now: Timestamp) -> Result<Vec<Bill>> {
        let withdraw = sql!("DELETE FROM bills WHERE account = $1 AND end_ms > $2 RETURNING bill", account, now);
        let mut bills: Vec<Bill> = self.all(withdraw, |row| row.json(0)).await?;
        bills.sort_by_key(|bill| bill.day);
        if let Some(first) = bills.first() {
            for statement in [
                "UPDATE payments SET posted_day = NULL WHERE account = $1 AND posted_day >= $2",
                "UPDATE adjustments SET posted_day = NULL WHERE account = $1 AND posted_day >= $2",
                "DELETE FROM repriced_days WHERE account = $1 AND day >= $2",
            ] {
                self.run(sql!(statement, account, first.day)).await?;
            }
        }
        Ok(bills)
    }

    /// Removes the service's own usage after `now`. Imported records keep the times that their sender gave.
    pub(crate) async fn drop_future_usage(&mut self, now: Timestamp) -> Result<FutureUsage> {
        let time = "SELECT CAST(COALESCE(SUM(end_ms - CASE WHEN start_ms > $2 THEN start_ms ELSE $2 END), 0) AS BIGINT)
            FROM intervals WHERE meter = $1 AND end_ms > $2";
        let task_ms = self.value::<i64>(sql!(time, Meter::TaskTime, now)).await?.unwrap_or(0);
        let sent = "SELECT CAST(COALESCE(SUM(amount), 0) AS BIGINT) FROM totals WHERE meter = $1 AND slot_ms > $2";
        let bytes = self.value(sql!(sent, Meter::RelayBytes, now)).await?.unwrap_or(0);
        self.unpack_samples(now.floor(DAY_MS)).await?;
        for statement in [
            "DELETE FROM intervals WHERE start_ms >= $1",
            "UPDATE intervals SET end_ms = $1 WHERE end_ms > $1",
            "DELETE FROM sample_days WHERE day_ms > $1",
            "DELETE FROM samples WHERE slot_ms > $1",
            "DELETE FROM totals WHERE slot_ms > $1",
        ] {
            self.run(sql!(statement, now)).await?;
        }
        Ok(FutureUsage { task_seconds: task_ms / SECOND_MS, bytes })
    }

    /// Every boot must have been retired.
    pub(crate) async fn bring_times_back(&mut self, now: Timestamp) -> Result<()> {
        for statement in [
            "DELETE FROM timeline WHERE start_ms >= $1",
            "UPDATE timeline SET end_ms = $1 WHERE end_ms > $1",
            "UPDATE tasks SET since_ms = $1, deadline_ms = NULL, billed_ms = (SELECT COALESCE(SUM(timeline.end_ms - timeline.start_ms), 0)
                FROM timeline WHERE task = tasks.id AND timeline.billable = 1) WHERE since_ms > $1",
            "UPDATE tasks SET state = 'scheduled', reason = NULL, media_status = '{}' WHERE state = 'interrupted' AND start_ms > $1",
            "UPDATE tasks SET wake_ms = CASE WHEN start_ms > $1 THEN start_ms ELSE $1 END WHERE wake_ms IS NOT NULL AND (wake_ms > $1 OR start_ms > $1)",
            "UPDATE tasks SET claimed_ms = $1 WHERE claimed_ms > $1",
            "UPDATE tasks SET created_ms = $1 WHERE created_ms > $1",
            "UPDATE accounts SET created_ms = $1 WHERE created_ms > $1",
            "UPDATE payments SET created_ms = $1 WHERE created_ms > $1",
            "UPDATE adjustments SET created_ms = $1 WHERE created_ms > $1",
            "UPDATE tokens SET created_ms = $1 WHERE created_ms > $1",
            "UPDATE tokens SET revoked_ms = $1 WHERE revoked_ms > $1",
            "UPDATE webhooks SET created_ms = $1 WHERE created_ms > $1",
            "UPDATE events SET time_ms = $1 WHERE time_ms > $1",
            "UPDATE deliveries SET due_ms = $1 WHERE due_ms > $1",
            "UPDATE sequences SET value = $1 WHERE name = 'clock' AND value > $1",
        ] {
            self.run(sql!(statement, now)).await?;
        }
        self.replace_note(DOUBTED_JUMP, None).await?;
        self.replace_note(SLOW_SPELLS, None).await
    }

    pub(crate) async fn revive_task(&mut self, id: &str, state: State, reservations: &[String]) -> Result<()> {
        let revive = "UPDATE tasks SET state = $2, reason = NULL, media_status = '{}',
            wake_ms = CASE WHEN $2 = 'scheduled' THEN start_ms END WHERE id = $1";
        self.run(sql!(revive, id, state)).await?;
        for fingerprint in reservations {
            let reserve = "INSERT INTO reservations (fingerprint, task) VALUES ($1, $2) ON CONFLICT DO NOTHING";
            self.run(sql!(reserve, fingerprint, id)).await?;
        }
        Ok(())
    }
}
