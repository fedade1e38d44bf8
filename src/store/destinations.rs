//! Saved destinations.

use super::sql::{Row, sql};
use super::{Connection, Transaction};
use crate::error::Result;

pub struct StoredDestination {
    pub id: String,
    pub account: String,
    pub sealed: String,
}

fn read(row: &Row) -> Result<StoredDestination> {
    Ok(StoredDestination { id: row.get("id")?, account: row.get("account")?, sealed: row.get("sealed")? })
}

impl Connection {
    pub(crate) async fn destination(&mut self, id: &str) -> Result<Option<StoredDestination>> {
        self.one(sql!("SELECT * FROM destinations WHERE id = $1", id), read).await
    }

    pub(crate) async fn destinations(&mut self, account: Option<&str>) -> Result<Vec<StoredDestination>> {
        self.all(sql!("SELECT * FROM destinations WHERE account = COALESCE($1, account) ORDER BY id", account), read)
            .await
    }
}

impl Transaction {
    pub(crate) async fn save_destination(&mut self, stored: &StoredDestination) -> Result<()> {
        let save = "INSERT INTO destinations (id, account, sealed) VALUES ($1, $2, $3) ON CONFLICT (id) DO UPDATE SET sealed = $3";
        self.run(sql!(save, stored.id, stored.account, stored.sealed)).await.map(drop)
    }

    pub(crate) async fn delete_destination(&mut self, id: &str) -> Result<()> {
        self.run(sql!("DELETE FROM destinations WHERE id = $1", id)).await.map(drop)
    }
}
