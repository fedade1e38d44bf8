//! Delivering events to webhooks, signed as Standard Webhooks describes.

mod callbacks;
mod format;
mod retry;
mod sentence;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use reqwest::StatusCode;
use ring::hmac;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

pub(crate) use callbacks::{News, Wording};
pub(crate) use format::Format;

use super::Node;
use super::accounts::access_of;
use super::changes::Changes;
use super::clock::Clock;
use super::tasks::{check_reach, unknown_account};
use super::vault::Vault;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::net::{self, Networks, Reach};
use crate::secret::Secret;
use crate::store::events::Event;
use crate::store::webhooks::{Delivery, Webhook};
use crate::store::{Connection, Store};
use crate::task::Address;
use crate::time::{SECOND_MS, Timestamp};

const MAX_PER_ACCOUNT: usize = 20;
const SECRET_PREFIX: &str = "whsec_";
const ANSWER_DEADLINE: Duration = Duration::from_secs(10);
/// If a node dies while sending, another sends again after this long.
const CLAIM_MS: i64 = 30 * SECOND_MS;
/// For each account, so that its dead receiver delays no other's.
const MAX_CALLBACKS_AT_ONCE: usize = 16;
const POLL: Duration = Duration::from_secs(2);

#[derive(Serialize, Deserialize)]
pub struct Endpoint {
    pub url: Address,
    pub secret: Secret,
}

/// What is stored of an endpoint.
#[derive(Serialize, Deserialize)]
struct Stored {
    #[serde(flatten)]
    endpoint: Endpoint,
    /// The receiver has asked to be left alone until then.
    #[serde(default)]
    not_before: Option<Timestamp>,
    #[serde(default)]
    format: Format,
}

/// Why a delivery failed.
struct Failure {
    cause: String,
    /// The receiver wants no more events.
    is_gone: bool,
    pause_ms: Option<i64>,
}

impl From<String> for Failure {
    fn from(cause: String) -> Self {
        Self { cause, is_gone: false, pause_ms: None }
    }
}

impl Endpoint {
    pub fn new(url: Address) -> Self {
        Self {
            url,
            secret: Secret::new(format!("{SECRET_PREFIX}{}", BASE64_STANDARD.encode(crate::random::bytes::<32>()))),
        }
    }

    fn sign(&self, id: &str, seconds: i64, body: &str) -> String {
        let key = BASE64_STANDARD.decode(self.secret.expose().trim_start_matches(SECRET_PREFIX)).unwrap_or_default();
        let signature =
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), format!("{id}.{seconds}.{body}").as_bytes());
        format!("v1,{}", BASE64_STANDARD.encode(signature))
    }
}

/// Webhooks and their deliveries.
#[derive(Clone, Copy)]
pub struct Webhooks<'a> {
    config: &'a Config,
    store: &'a Store,
    clock: &'a dyn Clock,
    vault: &'a Vault,
    networks: &'a Networks,
    changes: &'a Changes,
}

impl Node {
    pub fn webhooks(&self) -> Webhooks<'_> {
        Webhooks {
            config: &self.config,
            store: &self.store,
            clock: &*self.clock,
            vault: &self.vault,
            networks: &self.networks,
            changes: &self.changes,
        }
    }
}

impl Webhooks<'_> {
    /// One account's, or with `None` all.
    pub(crate) async fn list(&self, scope: Option<&str>) -> Result<Vec<Webhook>> {
        let mut hooks = self.store.connect().await?.webhooks().await?;
        hooks.retain(|hook| scope.is_none() || hook.account.as_deref() == scope);
        Ok(hooks)
    }

    pub(crate) fn endpoint_of(&self, hook: &Webhook) -> Result<(Endpoint, Format)> {
        self.vault.open(&hook.id, &hook.sealed_endpoint).map(|stored: Stored| (stored.endpoint, stored.format))
    }

    /// Checks it, and returns it as it is stored.
    async fn seal(
        &self,
        db: &mut Connection,
        (id, account): (&str, Option<&str>),
        endpoint: Endpoint,
        format: Format,
    ) -> Result<String> {
        format.check(&endpoint.url, self.config)?;
        if let Some(account) = account {
            let reach = access_of(self.config, &db.account(account).await.map_err(unknown_account)?).reach;
            check_reach(reach, vec![("url".to_owned(), &endpoint.url)])?;
        }
        Ok(self.vault.seal(id, &Stored { endpoint, not_before: None, format }))
    }

    pub(crate) async fn create(
        &self,
        id: String,
        account: Option<String>,
        kinds: Vec<String>,
        (endpoint, format): (Endpoint, Format),
    ) -> Result<Webhook> {
        let mut db = self.store.begin().await?;
        let sealed_endpoint = self.seal(&mut db, (&id, account.as_deref()), endpoint, format).await?;
        if db.webhooks().await?.iter().filter(|hook| hook.account == account).count() >= MAX_PER_ACCOUNT {
            return Err(Error::Forbidden(format!("an account may have {MAX_PER_ACCOUNT} webhooks; delete one")));
        }
        let hook = Webhook { id, account, created_at: self.clock.now(), kinds, sealed_endpoint };
        db.insert_webhook(&hook).await?;
        db.commit().await.map(|()| hook)
    }

    /// Its secret stays, and what is waiting goes to the new address. An edit enables it too.
    pub(crate) async fn edit(&self, hook: Webhook, (endpoint, format): (Endpoint, Format)) -> Result<Webhook> {
        let mut db = self.store.begin().await?;
        let sealed_endpoint = self.seal(&mut db, (&hook.id, hook.account.as_deref()), endpoint, format).await?;
        db.save_endpoint(&hook.id, &sealed_endpoint).await?;
        db.enable_webhook(&hook).await?;
        db.commit().await.map(|()| Webhook { sealed_endpoint, ..hook })
    }

    /// Sends a made-up event now, once. Returns why that failed.
    pub(crate) async fn test(&self, hook: &Webhook) -> Result<Option<String>> {
        let mut db = self.store.connect().await?;
        if db.is_held().await? {
            return Err(Error::Conflict("no webhook is sent while the service is on hold".to_owned()));
        }
        let reach = self.reach_of(&mut db, hook).await?;
        drop(db);
        let (kind, account) = (sentence::TEST.to_owned(), hook.account.clone().unwrap_or_default());
        let event =
            Event { id: 0, kind, timestamp: self.clock.now(), account, task: None, data: serde_json::json!({}) };
        Ok(self.post(hook, reach, &event).await.err().map(|failure| failure.cause))
    }

    async fn reach_of(&self, db: &mut Connection, hook: &Webhook) -> Result<Reach> {
        let Some(account) = &hook.account else { return Ok(Reach::Anywhere) };
        Ok(access_of(self.config, &db.account(account).await?).reach)
    }

    pub(crate) async fn delete(&self, id: &str) -> Result<()> {
        let mut db = self.store.begin().await?;
        db.delete_webhook(id).await?;
        db.commit().await
    }

    /// The ids of those whose receiver has answered 410.
    pub(crate) async fn disabled(&self) -> Result<Vec<String>> {
        self.store.connect().await?.disabled_webhooks().await
    }

    pub(crate) async fn enable(&self, hook: &Webhook) -> Result<()> {
        let mut db = self.store.begin().await?;
        db.enable_webhook(hook).await?;
        db.commit().await
    }

    /// Newest first.
    pub(crate) async fn deliveries(&self, id: &str, before: Option<i64>, limit: u32) -> Result<Vec<Delivery>> {
        self.store.connect().await?.deliveries(id, before, limit).await
    }

    pub(crate) async fn pending_deliveries(&self) -> Result<i64> {
        self.store.connect().await?.pending_deliveries().await
    }

    pub(crate) async fn resend(&self, id: &str, event: i64) -> Result<()> {
        let mut db = self.store.begin().await?;
        if !db.resend(id, event, self.clock.now()).await? {
            return Err(Error::NotFound(format!("delivery of event {event}")));
        }
        db.commit().await?;
        self.changes.notify();
        Ok(())
    }

    /// Tries each of a webhook's due deliveries once.
    pub async fn send_due_events(&self, id: &str) -> Result<()> {
        let mut db = self.store.connect().await?;
        let Some(hook) = db.webhooks().await?.into_iter().find(|hook| hook.id == id) else { return Ok(()) };
        if db.is_held().await? {
            return Ok(());
        }
        drop(db);
        let stored = self.vault.open::<Stored>(id, &hook.sealed_endpoint);
        let mut not_before = stored.ok().and_then(|stored| stored.not_before);
        loop {
            let (mut db, now) = (self.store.begin().await?, self.clock.now());
            if let Some(until) = not_before.filter(|until| *until > now) {
                db.postpone_deliveries(id, until).await?;
                return db.commit().await;
            }
            let Some(mut delivery) = db.claim_delivery(id, now, now + CLAIM_MS).await? else { return Ok(()) };
            let reach = self.reach_of(&mut db, &hook).await;
            db.commit().await?;
            let failure = match reach {
                Ok(reach) => self.post(&hook, reach, &delivery.event).await.err(),
                Err(unreadable) => Some(unreadable.to_string().into()),
            };
            let (now, is_gone) = (self.clock.now(), failure.as_ref().is_some_and(|failure| failure.is_gone));
            let pause_ms = failure.as_ref().and_then(|failure| failure.pause_ms);
            let mut db = self.store.begin().await?;
            let attempts = db.attempts_since_resend(id, delivery.event.id).await?;
            let wait = retry::wait_ms(attempts.max(1)).filter(|_| !is_gone);
            delivery.last_error = failure.map(|failure| failure.cause);
            if let Some(cause) = &delivery.last_error {
                let (event, attempt) = (delivery.event.id, delivery.attempts);
                tracing::info!(
                    account = hook.account,
                    event,
                    attempt,
                    cause,
                    will_retry = wait.is_some(),
                    "a delivery failed"
                );
                delivery.next_attempt_at = wait.map(|ms| now + ms.max(pause_ms.unwrap_or(0)));
            } else {
                (delivery.next_attempt_at, delivery.delivered_at) = (None, Some(now));
            }
            // What an old address asks for says nothing of the new one.
            let is_unchanged = |now: &Webhook| now.id == hook.id && now.sealed_endpoint == hook.sealed_endpoint;
            if delivery.last_error.is_some() && !db.webhooks().await?.iter().any(is_unchanged) {
                delivery.next_attempt_at = Some(now);
                db.save_delivery(id, &delivery).await?;
                return db.commit().await;
            }
            if is_gone {
                tracing::warn!(account = hook.account, "the receiver answered 410, so the webhook is disabled");
                db.disable_webhook(&hook).await?;
            } else if let Some(ms) = pause_ms {
                not_before = Some(now + ms);
                let (endpoint, format) = self.endpoint_of(&hook)?;
                let stored = Stored { endpoint, not_before, format };
                db.save_endpoint(id, &self.vault.seal(id, &stored)).await?;
            }
            db.save_delivery(id, &delivery).await?;
            db.commit().await?;
        }
    }

    async fn post(&self, hook: &Webhook, reach: Reach, event: &Event) -> Result<(), Failure> {
        let (endpoint, format) = self.endpoint_of(hook).map_err(|error| error.to_string())?;
        if format == Format::Email {
            return Ok(format::send_email(self.config, &endpoint.url, event).await?);
        }
        let url = endpoint.url.expose().parse().map_err(|error| format!("bad URL: {error}"))?;
        let (id, seconds) = (format!("event-{}", event.id), self.clock.now().ms() / SECOND_MS);
        let body = format.body(event);
        let request = self.networks.within(reach).post(&url)?.timeout(ANSWER_DEADLINE);
        let request = request
            .header("content-type", "application/json")
            .header("webhook-signature", endpoint.sign(&id, seconds, &body));
        self.send(request.header("webhook-id", id).header("webhook-timestamp", seconds).body(body)).await
    }

    async fn send(&self, request: reqwest::RequestBuilder) -> Result<(), Failure> {
        let response = request.send().await.map_err(net::describe)?;
        let cause = match response.status() {
            status if status.is_success() => return Ok(()),
            status if status.is_redirection() => "the receiver redirected; use its final URL".to_owned(),
            status => format!("the receiver answered HTTP {status}"),
        };
        let pause_ms = retry::asked_pause_ms(response.headers(), self.clock.now().utc().into());
        Err(Failure { cause, is_gone: response.status() == StatusCode::GONE, pause_ms })
    }
}

/// The senders that are at work, one for each webhook and each task's callback, so that a dead receiver delays only itself.
pub(super) struct Senders {
    running: HashMap<String, AbortOnDropHandle<()>>,
    /// By account, and then by task.
    calling: HashMap<String, HashMap<String, AbortOnDropHandle<()>>>,
    changes: watch::Receiver<()>,
}

impl Senders {
    pub fn new(node: &Node) -> Self {
        Self { running: HashMap::new(), calling: HashMap::new(), changes: node.changes.subscribe() }
    }

    /// One round: starts a sender for each webhook that has work and none, and then waits for news.
    pub async fn start_due(&mut self, node: &Arc<Node>) -> Result<()> {
        self.running.retain(|_, sender| !sender.is_finished());
        let busy = node.store.connect().await?.webhooks_with_work(node.clock.now()).await?;
        for id in busy {
            let (node, span) = (node.clone(), tracing::error_span!("webhook", webhook = id));
            self.running.entry(id.clone()).or_insert_with(|| {
                let send = async move {
                    if let Err(cause) = node.webhooks().send_due_events(&id).await {
                        tracing::warn!(%cause, "delivery stopped and will go on");
                    }
                };
                AbortOnDropHandle::new(tokio::spawn(send.instrument(span)))
            });
        }
        let has_more = self.start_callbacks(node).await?;
        let _ = tokio::time::timeout(if has_more { POLL / 20 } else { POLL }, self.changes.changed()).await;
        Ok(())
    }

    /// Returns whether any has had to wait.
    async fn start_callbacks(&mut self, node: &Arc<Node>) -> Result<bool> {
        self.calling.values_mut().for_each(|senders| senders.retain(|_, sender| !sender.is_finished()));
        let due = node.store.connect().await?.tasks_with_callbacks(node.clock.now()).await?;
        let mut has_more = false;
        for (task, account) in due {
            let (senders, node) = (self.calling.entry(account).or_default(), node.clone());
            if senders.len() >= MAX_CALLBACKS_AT_ONCE {
                has_more = true;
                continue;
            }
            senders.entry(task.clone()).or_insert_with(|| {
                AbortOnDropHandle::new(tokio::spawn(async move {
                    if let Err(cause) = node.send_due_callbacks(&task).await {
                        tracing::warn!(task, %cause, "callbacks stopped and will go on");
                    }
                }))
            });
        }
        Ok(has_more)
    }
}
