//! The store as released.

use crate::error::Result;
use crate::store::{Store, Transaction};

/// A connection, inside a transaction if it came from [`Store::write`].
pub type Db = Transaction;

impl Store {
    #[deprecated = "use `connect`"]
    pub async fn read(&self) -> Result<Db> {
        self.connect().await.map(Transaction)
    }

    #[deprecated = "use `begin`"]
    pub async fn write(&self) -> Result<Db> {
        self.begin().await
    }

    #[deprecated = "use `begin`"]
    pub async fn write_ledger(&self) -> Result<Db> {
        self.begin_ledger().await
    }
}
