//! Who is asking, and what they may do. A handler states its need by the extractor that it takes first.

use std::ops::Deref;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};

use super::App;
use super::audit::Trail;
use super::problem::Problem;
use crate::error::{Error, Result};
use crate::store::access::{Role, Token, token_hash};
use crate::store::accounts::DEFAULT_ACCOUNT;
use crate::store::tasks::StoredTask;

/// A token that has one of the roles in the mask `ROLES`, and that reaches every account if `WHOLE_SERVICE`.
pub struct Allowed<const ROLES: u8, const WHOLE_SERVICE: bool>(pub Caller);

const fn bit(role: Role) -> u8 {
    1 << role as u8
}

pub type Viewer = Allowed<{ u8::MAX }, false>;
pub type Operator = Allowed<{ bit(Role::Admin) | bit(Role::Operator) }, false>;
pub type AccountAdmin = Allowed<{ bit(Role::Admin) }, false>;
pub type Overseer = Allowed<{ u8::MAX }, true>;
/// Moves money, so no account may do it for itself.
pub type Treasurer = Allowed<{ bit(Role::Admin) | bit(Role::Billing) }, true>;
/// What it may change of an account depends on whether it is limited to that one.
pub type Bookkeeper = Allowed<{ bit(Role::Admin) | bit(Role::Billing) }, false>;
pub type Admin = Allowed<{ bit(Role::Admin) }, true>;

pub struct Caller(pub Token);

impl<const ROLES: u8, const WHOLE_SERVICE: bool> Deref for Allowed<ROLES, WHOLE_SERVICE> {
    type Target = Caller;

    fn deref(&self) -> &Caller {
        &self.0
    }
}

impl<const ROLES: u8, const WHOLE_SERVICE: bool> FromRequestParts<App> for Allowed<ROLES, WHOLE_SERVICE> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, Problem> {
        let unknown = |why| Problem::new(StatusCode::UNAUTHORIZED, why);
        let hash = token_hash(
            bearer(&parts.headers).ok_or_else(|| unknown("send a token, as `Authorization: Bearer TOKEN`"))?,
        );
        let token =
            app.node.tokens().valid(&hash).await?.ok_or_else(|| unknown("the token is unknown or has been revoked"))?;
        tracing::Span::current().record("token", &token.id).record("account", &token.account);
        if ROLES & bit(token.role) == 0 {
            let roles: Vec<_> =
                Role::ALL.iter().filter(|role| ROLES & bit(**role) != 0).map(|role| role.name()).collect();
            return Err(Error::Forbidden(format!(
                "this needs the role {}, and the token's is {}",
                roles.join(" or "),
                token.role
            ))
            .into());
        }
        if WHOLE_SERVICE && token.account.is_some() {
            return Err(Error::Forbidden("this needs a token that is not limited to one account".to_owned()).into());
        }
        parts.extensions.get::<Trail>().inspect(|trail| trail.note_token(&token));
        Ok(Self(Caller(token)))
    }
}

pub fn bearer(headers: &axum::http::HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

impl App {
    /// A task that the caller may see, even a deleted one. Another account's looks like none at all.
    pub async fn task_or_deleted(&self, caller: &Caller, id: &str) -> Result<StoredTask> {
        let task = self.node.tasks().find(id).await?;
        task.filter(|task| caller.sees(Some(&task.account))).ok_or_else(|| crate::node::tasks::no_task(id))
    }

    pub async fn task(&self, caller: &Caller, id: &str) -> Result<StoredTask> {
        Some(self.task_or_deleted(caller, id).await?)
            .filter(|task| !task.deleted)
            .ok_or_else(|| crate::node::tasks::no_task(id))
    }
}

impl Caller {
    /// `None` stands for something that belongs to the whole service.
    pub fn sees(&self, account: Option<&str>) -> bool {
        self.0.account.is_none() || self.0.account.as_deref() == account
    }

    pub fn check_account(&self, account: &str) -> Result<()> {
        if self.sees(Some(account)) { Ok(()) } else { Err(Error::NotFound(format!("account {account:?}"))) }
    }

    /// The account that a request is limited to: the one that it names, or else the token's.
    pub fn scope(&self, named: Option<String>) -> Result<Option<String>> {
        match named {
            Some(named) if !self.sees(Some(&named)) => {
                Err(Error::Forbidden("the token is limited to another account".to_owned()))
            }
            named => Ok(named.or_else(|| self.0.account.clone())),
        }
    }

    pub fn acting_account(&self, named: Option<String>) -> Result<String> {
        Ok(self.scope(named)?.unwrap_or_else(|| DEFAULT_ACCOUNT.to_owned()))
    }
}
