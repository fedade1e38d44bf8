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

/// About 6 MB.
const MAX_NONCES: usize = 100_000;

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

/// Those that this node has seen, each until its request is too old anyway.
#[derive(Default)]
pub struct Nonces(Mutex<HashMap<Vec<u8>, Timestamp>>);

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
            app.nonces.spend(&format!("{} {nonce}", token.id), self.at + leeway_ms, now)?;
        }
        Ok(token)
    }
}

impl Nonces {
    fn spend(&self, nonce: &str, until: Timestamp, now: Timestamp) -> Outcome {
        let mut seen = self.0.lock();
        if seen.len() == seen.capacity() || seen.len() >= MAX_NONCES {
            seen.retain(|_, until| *until >= now);
        }
        // Refusing here instead would let one account's flood shut out the others.
        if seen.len() >= MAX_NONCES {
            let mut keeps = [true, false].into_iter().cycle();
            seen.retain(|_, _| keeps.next() == Some(true));
        }
        match seen.insert(digest(&SHA256, nonce.as_bytes()).as_ref()[..16].to_vec(), until) {
            Some(_) => Err(Refusal::new(Cause::Replayed, "this nonce has been used; sign each request anew")),
            None => Ok(()),
        }
    }
}
