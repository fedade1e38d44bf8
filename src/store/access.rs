//! Tokens, and the log of what was changed with them.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::sql::{Row, json, sql};
use super::{Connection, Transaction};
use crate::error::Result;
use crate::input::named_enum;
use crate::time::Timestamp;

named_enum! {
    pub enum Role {
        Admin = "admin",
        Operator = "operator",
        Billing = "billing",
        Viewer = "viewer",
    }
}

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Token {
    pub id: String,
    pub name: Option<String>,
    pub role: Role,
    /// Null for a token that reaches every account.
    pub account: Option<String>,
    pub created_at: Timestamp,
    pub revoked_at: Option<Timestamp>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct AuditEntry {
    #[serde(default)]
    pub id: i64,
    pub time: Timestamp,
    pub token: String,
    /// The account of the token.
    pub account: Option<String>,
    pub method: String,
    pub path: String,
    /// The fields that the request set. Their values are not kept.
    pub fields: Vec<String>,
    pub created: Option<String>,
}

/// Tokens are long and random, so a fast hash is enough.
pub fn token_hash(token: &str) -> String {
    hex::encode(ring::digest::digest(&ring::digest::SHA256, token.as_bytes()))
}

pub(super) fn read_token(row: &Row) -> Result<Token> {
    let (id, name, role, account) = (row.get("id")?, row.get("name")?, row.get("role")?, row.get("account")?);
    Ok(Token { id, name, role, account, created_at: row.get("created_ms")?, revoked_at: row.get("revoked_ms")? })
}

impl Connection {
    pub async fn valid_token(&mut self, hash: &str) -> Result<Option<Token>> {
        let query = sql!("SELECT * FROM tokens WHERE hash = $1 AND revoked_ms IS NULL", hash);
        Ok(self.all_readable(query, "a token", read_token).await?.pop())
    }

    pub async fn tokens(&mut self) -> Result<Vec<Token>> {
        self.all_readable(sql!("SELECT * FROM tokens ORDER BY created_ms, id"), "a token", read_token).await
    }

    /// Newest first.
    pub async fn audit_entries(
        &mut self,
        account: Option<&str>,
        before: Option<i64>,
        limit: u32,
    ) -> Result<Vec<AuditEntry>> {
        let mut query = sql!("SELECT entry, id FROM audit WHERE id < $1", before.unwrap_or(i64::MAX));
        query.push_some(" AND account = ?", account);
        query.push(" ORDER BY id DESC LIMIT ?", limit);
        self.all_readable(query, "an audit entry", |row| row.json(0)).await
    }
}

impl Transaction {
    /// Stores the token and returns its secret, which is not kept.
    pub async fn issue_token(&mut self, token: &Token) -> Result<String> {
        let secret = format!("rm_{}", hex::encode(crate::random::bytes::<24>()));
        let insert = "INSERT INTO tokens (id, hash, name, role, account, created_ms) VALUES ($1, $2, $3, $4, $5, $6)";
        self.run(sql!(insert, token.id, token_hash(&secret), token.name, token.role, token.account, token.created_at))
            .await?;
        Ok(secret)
    }

    pub async fn revoke_token(&mut self, id: &str, now: Timestamp) -> Result<()> {
        self.run(sql!("UPDATE tokens SET revoked_ms = COALESCE(revoked_ms, $2) WHERE id = $1", id, now)).await.map(drop)
    }

    pub async fn add_audit_entry(&mut self, mut entry: AuditEntry) -> Result<()> {
        entry.id = self.next_numbers("audit", 1).await?;
        self.run(sql!(
            "INSERT INTO audit (id, account, entry) VALUES ($1, $2, $3)",
            entry.id,
            entry.account,
            json(&entry)
        ))
        .await
        .map(drop)
    }
}
