//! Carrying a request's audit entry to the transaction that makes its change, so that both are stored or neither.

use std::sync::Arc;

use parking_lot::Mutex;

use super::access::AuditEntry;

tokio::task_local! {
    static CURRENT: PendingAudit;
}

/// The entry of a request, until it has been stored.
#[derive(Clone)]
pub(crate) struct PendingAudit(Arc<Mutex<Option<AuditEntry>>>);

impl PendingAudit {
    pub fn new(entry: AuditEntry) -> Self {
        Self(Arc::new(Mutex::new(Some(entry))))
    }

    /// Makes this the current entry while `request` runs.
    pub async fn during<T>(self, request: impl Future<Output = T>) -> T {
        CURRENT.scope(self, request).await
    }

    pub fn current() -> Option<Self> {
        CURRENT.try_with(Self::clone).ok()
    }

    pub fn edit(&self, change: impl FnOnce(&mut AuditEntry)) {
        if let Some(entry) = self.0.lock().as_mut() {
            change(entry);
        }
    }

    pub fn peek() -> Option<AuditEntry> {
        Self::current()?.0.lock().clone()
    }

    /// The caller has stored the current entry, or will.
    pub fn take() -> Option<AuditEntry> {
        Self::current()?.0.lock().take()
    }
}
