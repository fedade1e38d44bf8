//! Issuing, finding and revoking the keys that sign requests.

use super::Node;
use super::clock::Clock;
use super::tasks::unknown_account;
use super::vault::Vault;
use crate::error::{Error, Result};
use crate::secret::Secret;
use crate::store::Store;
use crate::store::access::{Role, Token};

/// Where a method takes a `scope`, it sees only that account's keys, or all with `None`.
#[derive(Clone, Copy)]
pub(crate) struct AccessKeys<'a> {
    store: &'a Store,
    clock: &'a dyn Clock,
    vault: &'a Vault,
}

impl Node {
    pub(crate) fn access_keys(&self) -> AccessKeys<'_> {
        AccessKeys { store: &self.store, clock: &*self.clock, vault: &self.vault }
    }
}

impl AccessKeys<'_> {
    /// The key and its secret, unless it has been revoked.
    pub async fn valid(&self, id: &str) -> Result<Option<(Token, Secret)>> {
        let Some((key, sealed)) = self.store.connect().await?.valid_access_key(id).await? else { return Ok(None) };
        Ok(Some((key, self.vault.open(id, &sealed)?)))
    }

    pub async fn list(&self, scope: Option<&str>) -> Result<Vec<Token>> {
        self.store.connect().await?.access_keys(scope).await
    }

    pub async fn issue(
        &self,
        id: String,
        role: Role,
        account: String,
        name: Option<String>,
    ) -> Result<(Token, Secret)> {
        let mut db = self.store.begin().await?;
        db.account(&account).await.map_err(unknown_account)?;
        let key = Token { id, name, role, account: Some(account), created_at: self.clock.now(), revoked_at: None };
        let secret = Secret::new(hex::encode(crate::random::bytes::<24>()));
        db.insert_access_key(&key, &self.vault.seal(&key.id, &secret)).await?;
        db.commit().await.map(|()| (key, secret))
    }

    pub async fn revoke(&self, id: &str, scope: Option<&str>) -> Result<()> {
        let mut db = self.store.begin().await?;
        if !db.revoke_access_key(id, scope, self.clock.now()).await? {
            return Err(Error::NotFound(format!("access key {id:?}")));
        }
        db.commit().await
    }
}
