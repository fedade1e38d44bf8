//! Keys that sign requests. Each stands for a role and an account, as a token does.

use super::access::{Token, read_token};
use super::sql::sql;
use super::{Connection, Transaction};
use crate::error::Result;
use crate::time::Timestamp;

impl Connection {
    /// With its sealed secret, unless it has been revoked.
    pub(crate) async fn valid_access_key(&mut self, id: &str) -> Result<Option<(Token, String)>> {
        let query = sql!("SELECT * FROM access_keys WHERE id = $1 AND revoked_ms IS NULL", id);
        self.one(query, |row| Ok((read_token(row)?, row.get("sealed_secret")?))).await
    }

    pub(crate) async fn access_keys(&mut self, account: Option<&str>) -> Result<Vec<Token>> {
        let query =
            sql!("SELECT * FROM access_keys WHERE account = COALESCE($1, account) ORDER BY created_ms, id", account);
        self.all_readable(query, "an access key", read_token).await
    }
}

impl Transaction {
    pub(crate) async fn insert_access_key(&mut self, key: &Token, sealed_secret: &str) -> Result<()> {
        let insert = "INSERT INTO access_keys (id, sealed_secret, name, role, account, created_ms) VALUES ($1, $2, $3, $4, $5, $6)";
        self.run(sql!(insert, key.id, sealed_secret, key.name, key.role, key.account, key.created_at)).await.map(drop)
    }

    /// Its secret is erased. Returns whether the account, or with `None` any, has that key.
    pub(crate) async fn revoke_access_key(&mut self, id: &str, account: Option<&str>, now: Timestamp) -> Result<bool> {
        let revoke = "UPDATE access_keys SET revoked_ms = COALESCE(revoked_ms, $3), sealed_secret = ''
            WHERE id = $1 AND account = COALESCE($2, account)";
        Ok(self.run(sql!(revoke, id, account, now)).await? > 0)
    }
}
