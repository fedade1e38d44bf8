//! Refusing what would add cost to an account that may not run up any more.

use axum::http::StatusCode;

use super::{App, Problem, Reply};
use crate::billing::plan::Tariff;
use crate::error::Error;
use crate::metering::Meter;
use crate::node::tasks::unknown_account;
use crate::task::lifecycle::Standing;

impl App {
    /// After a change of what an account has. If this fails, the next round of the duty makes up for it.
    pub(super) async fn note_funds(&self, account: &str) {
        if let Err(cause) = self.node.spending().check_if_limited(account).await {
            tracing::warn!(account, %cause, "cannot work out the account's funds");
        }
    }

    /// Tasks of an account in arrears are taken, and wait. Only one that `is_on_air` could get round that.
    pub(super) async fn check_funds(&self, id: &str, is_on_air: bool) -> Reply<()> {
        let account = self.node.accounts().get(id).await.map_err(unknown_account)?;
        if account.settings.credit_limit.is_some() {
            self.node.spending().check(id).await?;
        }
        let why = match self.node.accounts().restraints(id).await? {
            restraints if restraints.suspension.is_some() => "has been suspended; ask the operator to restore it",
            restraints if restraints.is_over_limit => "is over its credit limit; top it up",
            _ if is_on_air && account.standing.arrears.stage.standing() == Standing::NoNewStreams => {
                "is in arrears, so its running tasks cannot be given more to do; top it up"
            }
            _ => return Ok(()),
        };
        Err(Problem::new(StatusCode::PAYMENT_REQUIRED, format!("account {id:?} {why}")))
    }

    /// Downloads go on for an account that does not pay for them.
    pub(super) async fn check_funds_for_download(&self, id: &str) -> Reply<()> {
        let charges = |tariff: &Tariff| tariff.charges_for(Meter::DownloadBytes);
        match self.node.accounts().tariff_today(id).await {
            Ok(tariff) if charges(&tariff) => self.check_funds(id, false).await,
            Err(outage @ Error::Store(_)) => Err(outage.into()),
            Ok(_) | Err(_) => Ok(()),
        }
    }
}
