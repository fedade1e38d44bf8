//! Reading what has happened: events, and the audit log.

use super::Node;
use crate::error::Result;
use crate::store::Store;
use crate::store::access::AuditEntry;
use crate::store::audit::PendingAudit;
use crate::store::events::{Event, EventFilter};

/// The two logs that the store keeps.
#[derive(Clone, Copy)]
pub(crate) struct Events<'a> {
    store: &'a Store,
}

impl Node {
    pub(crate) fn events(&self) -> Events<'_> {
        Events { store: &self.store }
    }
}

impl Events<'_> {
    pub async fn list(&self, filter: &EventFilter, limit: u32) -> Result<Vec<Event>> {
        self.store.connect().await?.events(filter, limit).await
    }

    pub async fn latest_id(&self) -> Result<i64> {
        self.store.connect().await?.latest_event_id().await
    }

    /// Newest first.
    pub async fn audit_log(&self, account: Option<&str>, before: Option<i64>, limit: u32) -> Result<Vec<AuditEntry>> {
        self.store.connect().await?.audit_entries(account, before, limit).await
    }

    /// Stores the current request's audit entry, unless a commit already has. For a change that is not in the store.
    pub async fn audit_request(&self) -> Result<()> {
        if PendingAudit::peek().is_some() {
            self.store.begin().await?.commit().await?;
        }
        Ok(())
    }
}
