//! What the vendors' signatures share: an HMAC of the request's canonical form, by a key, at a time.

use std::collections::HashMap;

use axum::body::Bytes;
use axum::http::request::Parts;
use parking_lot::Mutex;
use ring::digest::{SHA256, digest};
use ring::hmac;

use super::refusal::{Cause, Outcome, Refusal};
use crate::api::App;
use crate::secret::Secret;
use crate::store::access::Token;
use crate::time::{MINUTE_MS, Timestamp};

/// For each key, which is over 30 requests a second.
const MAX_NONCES: usize = 30_000;
/// Each is copied into the text that is signed, before anything is known of the caller.
const MAX_SIGNED_HEADERS: usize = 24;

pub struct Received {
    pub head: Parts,
    pub body: Bytes,
}

/// What the `Authorization` header says.
pub struct Authorization<'a> {
    pub credential: &'a str,
    signed_headers: &'a str,
    pub signature: Vec<u8>,
}

/// A request's claim to be from the holder of a key.
pub struct Signed {
    pub key_id: String,
    pub at: Timestamp,
    /// How far `at` may be from now.
    pub leeway_minutes: i64,
    pub nonce: Option<String>,
    /// Makes the signing key from the secret.
    pub derive: Box<dyn Fn(&Secret) -> hmac::Key + Send + Sync>,
    /// One of these is what was signed.
    pub texts: Vec<String>,
    pub signature: Vec<u8>,
}

/// Those that this node has seen, by key.
#[derive(Default)]
pub struct Nonces(Mutex<HashMap<String, Seen>>);

/// Each is kept until its request is too old anyway.
#[derive(Default)]
struct Seen {
    nonces: HashMap<String, Timestamp>,
    latest: Timestamp,
}

pub fn hash(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(digest(&SHA256, bytes.as_ref()))
}

pub fn key(bytes: impl AsRef<[u8]>) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, bytes.as_ref())
}

impl Received {
    /// Empty if there is none.
    pub fn header(&self, name: &str) -> &str {
        self.head.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default().trim()
    }

    pub fn query(&self) -> &str {
        self.head.uri.query().unwrap_or_default()
    }

    /// The signature must cover the `needed` headers.
    pub fn authorization(&self, algorithm: &str, needed: &[&str]) -> Outcome<Authorization<'_>> {
        let read = || {
            let parts = self.header("authorization").strip_prefix(algorithm)?.split(',');
            let part = |name| parts.clone().find_map(|part| part.trim().strip_prefix(name));
            let signature = hex::decode(part("Signature=")?).ok()?;
            Some(Authorization { credential: part("Credential=")?, signed_headers: part("SignedHeaders=")?, signature })
        };
        let found =
            read().ok_or_else(|| Refusal::new(Cause::Unsigned, format!("sign the request with {algorithm}")))?;
        if found.signed_headers.split(';').count() > MAX_SIGNED_HEADERS {
            return Err(Refusal::new(Cause::Unsigned, format!("a signature may cover {MAX_SIGNED_HEADERS} headers")));
        }
        match needed.iter().find(|name| !found.signed_headers.split(';').any(|signed| signed == **name)) {
            Some(name) => Err(Refusal::new(Cause::Unsigned, format!("the signature must cover the header {name}"))),
            None => Ok(found),
        }
    }
}

impl Authorization<'_> {
    /// The hash of the request's canonical form.
    pub fn request_hash(
        &self,
        request: &Received,
        query: &str,
        header: impl Fn(&str) -> String,
        body_hash: &str,
    ) -> String {
        let headers =
            String::from_iter(self.signed_headers.split(';').map(|name| format!("{name}:{}\n", header(name))));
        hash([request.head.method.as_str(), "/", query, &headers, self.signed_headers, body_hash].join("\n"))
    }
}

impl Signed {
    /// Returns the key's role and account.
    pub(super) async fn verify(self, app: &App) -> Outcome<Token> {
        let (now, leeway_ms) = (app.node.clock.now(), self.leeway_minutes * MINUTE_MS);
        if (now - self.at).abs() > leeway_ms {
            let problem =
                format!("the request's time is over {} minutes from the service's, {now}", self.leeway_minutes);
            return Err(Refusal::new(Cause::Expired, problem));
        }
        let Some((token, secret)) = app.node.access_keys().valid(&self.key_id).await? else {
            return Err(Refusal::new(Cause::UnknownKey, "the access key is unknown or has been revoked"));
        };
        let key = (self.derive)(&secret);
        // `verify` compares in constant time.
        if !self.texts.iter().any(|text| hmac::verify(&key, text.as_bytes(), &self.signature).is_ok()) {
            let problem = "the signature does not match; check the secret, and that no proxy changes the Host header";
            return Err(Refusal::new(Cause::WrongSignature, problem));
        }
        if let Some(nonce) = self.nonce {
            app.nonces.spend(&token.id, &nonce, self.at + leeway_ms, now)?;
        }
        Ok(token)
    }
}

impl Nonces {
    fn spend(&self, key_id: &str, nonce: &str, until: Timestamp, now: Timestamp) -> Outcome {
        let mut by_key = self.0.lock();
        by_key.retain(|_, seen| seen.latest >= now);
        let seen = by_key.entry(key_id.to_owned()).or_default();
        if seen.nonces.len() == seen.nonces.capacity() || seen.nonces.len() >= MAX_NONCES {
            seen.nonces.retain(|_, until| *until >= now);
        }
        if seen.nonces.len() >= MAX_NONCES {
            return Err(Refusal::new(Cause::TooMany, format!("a key may make {MAX_NONCES} requests in 15 minutes")));
        }
        seen.latest = seen.latest.max(until);
        match seen.nonces.insert(hash(nonce), until) {
            Some(_) => Err(Refusal::new(Cause::Replayed, "this nonce has been used; sign each request anew")),
            None => Ok(()),
        }
    }
}
