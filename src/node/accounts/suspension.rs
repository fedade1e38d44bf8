//! Taking an account off air by hand, and letting it back.

use super::{Accounts, tell_tasks};
use crate::billing::arrears::{Arrears, Stage};
use crate::error::Result;
use crate::input::{check_text, require};
use crate::store::Transaction;
use crate::store::accounts::Account;
use crate::store::events::{EventData, NewEvent};
use crate::store::restraints::{Restraints, Suspension};
use crate::store::tasks::Request;

impl Accounts<'_> {
    pub(crate) async fn restraints(&self, id: &str) -> Result<Restraints> {
        self.store.connect().await?.restraints(id).await
    }

    pub(crate) async fn suspend(&self, id: &str, note: &str) -> Result<Account> {
        check_text("note", note, 500)?;
        require(!note.trim().is_empty(), "note", "is required")?;
        let mut db = self.store.begin().await?;
        let account = db.lock_account(id).await?;
        self.set_suspension(&mut db, &account, Some(note)).await?;
        self.commit(db, account, Vec::new()).await
    }

    /// Lifts a suspension or a freeze. An account that still owes starts its grace period again.
    pub async fn restore(&self, id: &str) -> Result<Account> {
        let mut db = self.store.begin().await?;
        let mut account = db.lock_account(id).await?;
        if account.standing.arrears.stage >= Stage::Restricted {
            account.standing.arrears = Arrears { stage: Stage::Grace, since: None };
            tell_tasks(&mut db, id, &Request::Reload).await?;
        }
        self.set_suspension(&mut db, &account, None).await?;
        self.commit(db, account, Vec::new()).await
    }

    async fn set_suspension(&self, db: &mut Transaction, account: &Account, note: Option<&str>) -> Result<()> {
        let (old, now) = (db.restraints(&account.id).await?, self.clock.now());
        let since = old.suspension.as_ref().map_or(now, |suspension| suspension.since);
        let new =
            Restraints { suspension: note.map(|note| Suspension { note: note.to_owned(), since }), ..old.clone() };
        if new == old {
            return Ok(());
        }
        let data = EventData::Suspension { suspended: note.is_some(), note: note.map(str::to_owned) };
        self.restrain(db, account, (&old, &new), vec![NewEvent::of_account(now, &account.id, data)]).await
    }

    /// Saves a locked account's new restraints, and tells its tasks if those matter to them.
    pub(in crate::node) async fn restrain(
        &self,
        db: &mut Transaction,
        account: &Account,
        (old, new): (&Restraints, &Restraints),
        events: Vec<NewEvent>,
    ) -> Result<()> {
        let terms = |restraints: &Restraints| (restraints.standing_of(account), restraints.is_storage_full);
        if terms(old) != terms(new) {
            let (standing, is_storage_full) = terms(new);
            tracing::info!(account = account.id, %standing, is_storage_full, "the account's restraints changed");
            tell_tasks(db, &account.id, &Request::Reload).await?;
        }
        db.save_restraints(&account.id, new).await?;
        db.add_events(&events).await
    }
}
