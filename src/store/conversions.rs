//! The queue of files to convert, and how each went.

use super::sql::{Row, json, sql};
use super::{Connection, Transaction};
use crate::error::Result;
use crate::input::named_enum;
use crate::task::Conversion;
use crate::time::Timestamp;

named_enum! {
    pub enum ConversionState {
        Waiting = "waiting",
        Running = "running",
        Done = "done",
        Failed = "failed",
    }
}

#[derive(Clone)]
pub struct StoredConversion {
    pub id: String,
    pub account: String,
    pub created_at: Timestamp,
    pub request: Conversion,
    pub state: ConversionState,
    pub tries: u32,
    pub percent: u32,
    pub error: Option<String>,
    pub warnings: Vec<String>,
}

const TO_DO: &str = "state IN ('waiting', 'running')";

fn read(row: &Row) -> Result<StoredConversion> {
    Ok(StoredConversion {
        id: row.get("id")?,
        account: row.get("account")?,
        created_at: row.get("created_ms")?,
        request: row.json("request")?,
        state: row.get::<String>("state")?.parse().unwrap_or(ConversionState::Failed),
        tries: row.get("tries")?,
        percent: row.get("percent")?,
        error: row.get("error")?,
        warnings: row.json("warnings")?,
    })
}

impl Connection {
    pub(crate) async fn conversion(&mut self, id: &str) -> Result<Option<StoredConversion>> {
        self.one(sql!("SELECT * FROM conversions WHERE id = $1", id), read).await
    }

    /// Those that have not ended, and then the newest.
    pub(crate) async fn conversions(&mut self, account: Option<&str>, limit: u32) -> Result<Vec<StoredConversion>> {
        let query = format!(
            "SELECT * FROM conversions WHERE account = COALESCE($1, account) ORDER BY {TO_DO} DESC, created_ms DESC, id LIMIT $2"
        );
        self.all_readable(sql!(query, account, limit), "a conversion", read).await
    }

    pub(crate) async fn unended_conversions(&mut self, account: &str) -> Result<Vec<StoredConversion>> {
        let query = format!("SELECT * FROM conversions WHERE {TO_DO} AND account = $1");
        self.all_readable(sql!(query, account), "a conversion", read).await
    }

    /// The oldest that no node has worked on since `stale`, of the account that has waited longest.
    pub(crate) async fn next_conversion(&mut self, stale: Timestamp) -> Result<Option<StoredConversion>> {
        let query = format!(
            "SELECT * FROM conversions WHERE {TO_DO} AND beat_ms < $1
             ORDER BY (SELECT MAX(beat_ms) FROM conversions own WHERE own.account = conversions.account), created_ms LIMIT 10"
        );
        Ok(self.all_readable(sql!(query, stale), "a conversion", read).await?.into_iter().next())
    }
}

impl Transaction {
    pub(crate) async fn add_conversion(&mut self, new: &StoredConversion) -> Result<()> {
        let insert = "INSERT INTO conversions (id, account, created_ms, request, state, warnings) VALUES ($1, $2, $3, $4, $5, $6)";
        self.run(sql!(
            insert,
            new.id,
            new.account,
            new.created_at,
            json(&new.request),
            new.state.name(),
            json(&new.warnings)
        ))
        .await
        .map(drop)
    }

    /// False if it has ended or gone, or its count of tries is no longer `tries`.
    pub(crate) async fn save_conversion(&mut self, new: &StoredConversion, tries: u32, now: Timestamp) -> Result<bool> {
        let save = format!(
            "UPDATE conversions SET state = $3, tries = $4, beat_ms = $5, percent = $6, error = $7, warnings = $8
             WHERE id = $1 AND tries = $2 AND {TO_DO}"
        );
        let StoredConversion { id, state, percent, error, warnings, .. } = new;
        Ok(self.run(sql!(save, id, tries, state.name(), new.tries, now, percent, error, json(warnings))).await? > 0)
    }

    pub(crate) async fn delete_conversion(&mut self, id: &str) -> Result<()> {
        self.run(sql!("DELETE FROM conversions WHERE id = $1", id)).await.map(drop)
    }

    pub(crate) async fn forget_conversions(&mut self, ended_before: Timestamp) -> Result<()> {
        self.run(sql!(format!("DELETE FROM conversions WHERE NOT {TO_DO} AND beat_ms < $1"), ended_before))
            .await
            .map(drop)
    }
}
