//! The plans in force: the shipped ones, those in the plans folder, and those added through the API.

use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use parking_lot::Mutex;

use super::Node;
use crate::billing::plan::{Catalog, PlanError};
use crate::error::{Error, Result};
use crate::input::Invalid;
use crate::store::accounts::Account;
use crate::store::{Connection, Store};

const MAX_FILE_BYTES: u64 = 1 << 20;

/// Names and TOML.
pub(crate) type Files = Vec<(String, String)>;

pub struct Plans {
    from_folder: Files,
    /// With the stored files that it was made from.
    cached: Mutex<Option<(Files, Arc<Catalog>)>>,
}

impl Plans {
    /// A missing folder holds no plans.
    pub fn load(dir: &Path) -> anyhow::Result<Self> {
        Self::read_folder(dir).map(Self::of_files)
    }

    pub(crate) fn of_files(from_folder: Files) -> Self {
        Self { from_folder, cached: Mutex::default() }
    }

    pub(crate) fn read_folder(dir: &Path) -> anyhow::Result<Files> {
        let paths = std::fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
        let is_plan = |path: &std::path::PathBuf| {
            path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml"))
                && path.file_name().is_some_and(|name| !name.as_encoded_bytes().starts_with(b"."))
        };
        paths.filter(is_plan).map(|path| read_plan_file(&path)).collect()
    }

    pub async fn in_force(&self, db: &mut Connection) -> Result<Arc<Catalog>> {
        let stored = db.plan_files().await?;
        let mut cached = self.cached.lock();
        if let Some((_, catalog)) = cached.as_ref().filter(|(known, _)| *known == stored) {
            return Ok(catalog.clone());
        }
        let catalog = Arc::new(self.with_readable(stored.clone())?);
        Ok(cached.insert((stored, catalog)).1.clone())
    }

    /// Leaves out a stored plan that is damaged or needs a newer release, so that it hurts only the accounts on it.
    fn with_readable(&self, mut stored: Files) -> anyhow::Result<Catalog> {
        loop {
            let error = match self.with(&stored) {
                Ok(catalog) => return Ok(catalog),
                Err(error) => error,
            };
            // A stored plan is not to blame for a file that has taken its name.
            let is_in_folder = self.from_folder.iter().any(|(name, _)| *name == error.plan);
            match stored.iter().position(|(name, _)| *name == error.plan) {
                Some(at) if !is_in_folder => stored.remove(at),
                _ => return Err(error.into()),
            };
            tracing::error!(plan = error.plan, cause = %error.invalid, "cannot read a stored plan; its accounts' days stay open");
        }
    }

    /// Whether the plan is shipped or in the plans folder.
    pub(crate) fn is_fixed(&self, name: &str) -> bool {
        Catalog::is_shipped(name) || self.from_folder.iter().any(|(known, _)| known == name)
    }

    pub fn with(&self, more: &[(String, String)]) -> Result<Catalog, PlanError> {
        Catalog::with(self.from_folder.iter().chain(more).cloned())
    }
}

/// The plan's name is its file's.
pub fn read_plan_file(path: &Path) -> anyhow::Result<(String, String)> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    read.with_context(|| format!("cannot read {}", path.display()))?;
    anyhow::ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "{}: a plan may be at most 1 MiB", path.display());
    let text =
        crate::input::sheet::decode(&bytes).map_err(|problem| anyhow::anyhow!("{}: {problem}", path.display()))?;
    Ok((path.file_stem().unwrap_or_default().to_string_lossy().into_owned(), text.into_owned()))
}

/// Every plan that an account is or was on must still exist, in the account's currency.
pub fn check_fit(catalog: &Catalog, account: &Account) -> Result<()> {
    for term in account.calendar.terms() {
        if catalog.get(&term.plan).ok().is_none_or(|plan| plan.currency != account.currency) {
            let (id, plan, currency) = (&account.id, &term.plan, &account.currency);
            return Err(Error::Conflict(format!("account {id:?} needs a plan {plan:?} in {currency}")));
        }
    }
    Ok(())
}

/// The plans as operators see and change them.
#[derive(Clone, Copy)]
pub struct PlanFiles<'a> {
    store: &'a Store,
    plans: &'a Plans,
}

impl Node {
    pub fn plan_files(&self) -> PlanFiles<'_> {
        PlanFiles { store: &self.store, plans: &self.plans }
    }
}

impl PlanFiles<'_> {
    /// The plans that an account may see, or all. Another account's contract prices are not among them.
    pub(crate) async fn visible_to(&self, account: Option<&str>) -> Result<Catalog> {
        let mut db = self.store.connect().await?;
        let mut catalog = self.plans.in_force(&mut db).await?.as_ref().clone();
        if let Some(account) = account {
            let calendar = db.account(account).await?.calendar;
            catalog.retain(|name| Catalog::is_shipped(name) || calendar.terms().iter().any(|term| term.plan == name));
        }
        Ok(catalog)
    }

    /// Adds, replaces or (with `None`) removes a plan. Closed bills keep the prices that they had.
    pub async fn save(&self, name: &str, toml: Option<&str>) -> Result<Catalog> {
        if self.plans.is_fixed(name) {
            return Err(Error::Conflict(format!(
                "plan {name:?} ships with the service or is in its plans folder; extend it under another name"
            )));
        }
        let mut db = self.store.begin().await?;
        db.lock_admission().await?;
        db.save_plan_file(name, toml).await?;
        let files: Files = self.plans.from_folder.iter().cloned().chain(db.plan_files().await?).collect();
        let catalog =
            tokio::task::spawn_blocking(|| Catalog::with(files)).await?.map_err(|error| match error.plan == name {
                true => Error::Invalid(error.invalid),
                false => Invalid::new("", format!("this would break {error}")).into(),
            })?;
        // An account that cannot be read may be on the plan, and would need it once mended.
        let accounts = if toml.is_some() { db.readable_accounts().await?.0 } else { db.accounts().await? };
        accounts.iter().try_for_each(|account| check_fit(&catalog, account))?;
        db.commit().await.map(|()| catalog)
    }
}
