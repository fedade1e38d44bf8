//! Issuing, checking and revoking tokens.

use super::Node;
use super::clock::Clock;
use super::tasks::unknown_account;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::store::Store;
use crate::store::access::{Role, Token, token_hash};
use crate::time::Timestamp;

/// Where a method takes a `scope`, it sees only that account's tokens, or all with `None`.
#[derive(Clone, Copy)]
pub(crate) struct Tokens<'a> {
    config: &'a Config,
    store: &'a Store,
    clock: &'a dyn Clock,
}

impl Node {
    pub(crate) fn tokens(&self) -> Tokens<'_> {
        Tokens { config: &self.config, store: &self.store, clock: &*self.clock }
    }
}

fn administers_all(token: &Token) -> bool {
    token.role == Role::Admin && token.account.is_none() && token.revoked_at.is_none()
}

impl Tokens<'_> {
    /// The token with this hash, unless it has been revoked.
    pub async fn valid(&self, hash: &str) -> Result<Option<Token>> {
        if self.config.admin_token.as_ref().is_some_and(|configured| token_hash(configured.expose()) == hash) {
            let token = self.draft(Role::Admin, None, Some("The admin_token setting".to_owned()));
            return Ok(Some(Token { id: "configured".to_owned(), created_at: Timestamp::EPOCH, ..token }));
        }
        self.store.connect().await?.valid_token(hash).await
    }

    pub async fn list(&self, scope: Option<&str>) -> Result<Vec<Token>> {
        let mut tokens = self.store.connect().await?.tokens().await?;
        tokens.retain(|token| scope.is_none() || token.account.as_deref() == scope);
        Ok(tokens)
    }

    /// A token that does not work until it has been issued.
    pub fn draft(&self, role: Role, account: Option<String>, name: Option<String>) -> Token {
        Token { id: crate::random::id("token"), name, role, account, created_at: self.clock.now(), revoked_at: None }
    }

    /// Returns its secret, which is not kept.
    pub async fn issue(&self, token: &Token) -> Result<String> {
        let mut db = self.store.begin().await?;
        if let Some(account) = &token.account {
            db.account(account).await.map_err(unknown_account)?;
        }
        let secret = db.issue_token(token).await?;
        db.commit().await.map(|()| secret)
    }

    /// Issues an admin token if there is none, provided that `save` can keep its secret.
    pub async fn issue_first(&self, save: impl FnOnce(&str) -> anyhow::Result<()>) -> Result<Option<String>> {
        let mut db = self.store.begin().await?;
        if self.config.admin_token.is_some() || db.tokens().await?.iter().any(administers_all) {
            return Ok(None);
        }
        let secret = db.issue_token(&self.draft(Role::Admin, None, Some("First admin token".to_owned()))).await?;
        save(&secret)?;
        db.commit().await.map(|()| Some(secret))
    }

    pub async fn revoke(&self, id: &str, scope: Option<&str>) -> Result<()> {
        if !self.list(scope).await?.iter().any(|token| token.id == id) {
            return Err(Error::NotFound(format!("token {id:?}")));
        }
        let mut db = self.store.begin().await?;
        // Or two admins could revoke each other.
        db.lock_admission().await?;
        let admins = db.tokens().await?.into_iter().filter(administers_all);
        if self.config.admin_token.is_none() && admins.map(|token| token.id).eq([id]) {
            return Err(Error::Conflict(
                "this is the last admin token for all accounts; issue another first".to_owned(),
            ));
        }
        db.revoke_token(id, self.clock.now()).await?;
        db.commit().await
    }
}
