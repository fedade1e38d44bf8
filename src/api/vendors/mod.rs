//! The relay APIs of cloud vendors, as their SDKs speak them. Each is a translator to and from ordinary tasks.

mod alibaba;
mod fields;
mod import;
mod params;
mod refusal;
mod signing;
mod tasks;
mod tencent;

use axum::extract::{FromRequest, Request, State};
use axum::middleware::Next;
use axum::response::Response;
use futures_util::future::BoxFuture;
use serde_json::Value;

pub use import::{routes, sample_list};
pub use signing::Nonces;

use super::audit::audited;
use super::extract::Upload;
use super::{App, Shared};
use crate::input::Checked;
use crate::node::webhooks::News;
use crate::store::access::Role;
use import::Listed;
use params::Params;
use refusal::{Cause, Outcome, Refusal};
use signing::{Received, Signed};
use tasks::Session;

const VENDORS: [&Vendor; 2] = [&tencent::VENDOR, &alibaba::VENDOR];

struct Vendor {
    /// As a task's origin has it.
    name: &'static str,
    action_header: &'static str,
    /// The header that names the API's version, and the version that is spoken.
    version: (&'static str, &'static str),
    /// For an API that sends its region beside the parameters.
    region_header: Option<&'static str>,
    actions: &'static [Action],
    read_signature: fn(&Received) -> Outcome<Signed>,
    /// The starts of the paths of a task's fields, each with the vendor's name for it. The first that fits counts.
    field_names: &'static [(&'static str, &'static str)],
    reply: fn(Outcome<Value>, request_id: &str) -> Response,
    word_callback: fn(&News) -> Vec<Value>,
    /// The tasks in the reply to a list call, if it is this vendor's.
    entries: fn(&Value) -> Option<&Vec<Value>>,
    read_entry: fn(Params) -> Outcome<Listed>,
}

struct Action {
    name: &'static str,
    is_change: bool,
    run: fn(&Session, Params) -> BoxFuture<'_, Outcome<Value>>,
}

/// Answers the requests that are for a vendor's API, and passes on the rest.
pub async fn translate(State(app): Shared, request: Request, next: Next) -> Response {
    let is_asked =
        |vendor: &&Vendor| request.uri().path() == "/" && request.headers().contains_key(vendor.action_header);
    let Some(vendor) = VENDORS.into_iter().find(is_asked) else { return next.run(request).await };
    let request_id = crate::random::id("request");
    let outcome = answer(app, vendor, request).await.map_err(|refusal| refusal.in_words_of(vendor));
    if let Err(refusal) = &outcome {
        tracing::info!(request_id, cause = refusal.message(), "refused");
    }
    (vendor.reply)(outcome, &request_id)
}

async fn answer(app: App, vendor: &'static Vendor, request: Request) -> Outcome<Value> {
    let (head, body) = request.into_parts();
    let Upload::<1>(body) = Upload::from_request(Request::from_parts(head.clone(), body), &()).await?;
    let request = Received { head, body };
    let key = (vendor.read_signature)(&request)?.verify(&app).await?;
    tracing::Span::current().record("token", &key.id).record("account", &key.account);

    let (version_header, version) = vendor.version;
    if request.header(version_header) != version {
        return Err(Refusal::new(Cause::Version, format!("only version {version} of this API is spoken")));
    }
    let Some(action) = vendor.actions.iter().find(|action| action.name == request.header(vendor.action_header)) else {
        let names = Vec::from_iter(vendor.actions.iter().map(|action| action.name)).join(", ");
        return Err(Refusal::new(Cause::Action, format!("this service has only the actions {names}")));
    };
    let params = Params::of(&request)?;
    let region = vendor.region_header.map(|name| request.header(name).to_owned()).filter(|region| !region.is_empty());
    let session = Session::new(app.clone(), vendor, key.clone(), region);
    if !action.is_change {
        return (action.run)(&session, params).await;
    }
    if ![Role::Admin, Role::Operator].contains(&key.role) {
        let problem = format!("this needs the role admin or operator, and the key's is {}", key.role);
        return Err(Refusal::new(Cause::Forbidden, problem));
    }
    let change = audited(&app, action.name.to_owned(), "/v1/tasks".to_owned(), |trail| async move {
        trail.note_token(&key);
        trail.note_fields(params.names());
        (action.run)(&session, params).await.inspect(|_| tracing::info!(action = action.name, "carried out"))
    });
    change.await?
}

pub fn word_callback(news: &News) -> Vec<Value> {
    let is_maker = |vendor: &&Vendor| news.spec.origin.as_ref().is_some_and(|origin| origin.api == vendor.name);
    VENDORS.into_iter().find(is_maker).map(|vendor| (vendor.word_callback)(news)).unwrap_or_default()
}

/// What a name stands for, in a table of them.
fn meaning<T: Copy>(field: &str, name: &str, table: &[(&str, T)]) -> Checked<T> {
    let names = || Vec::from_iter(table.iter().map(|(name, _)| *name)).join(", ");
    let found = table.iter().find(|(known, _)| *known == name).map(|(_, meaning)| *meaning);
    found.ok_or_else(|| crate::input::Invalid::new(field, format!("must be one of {}", names())))
}
