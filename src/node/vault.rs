//! Encrypting what holds secrets before it is stored, and comparing secrets without storing them.

use anyhow::{Context, anyhow};
use base64::prelude::{BASE64_STANDARD, Engine};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::{hkdf, hmac};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::Result;
use crate::secret::{Secret, reveal};

const FORMAT: &str = "v1:";

pub struct Vault {
    cipher: LessSafeKey,
    fingerprints: hmac::Key,
}

impl Vault {
    pub fn new(secret_key: &Secret) -> Self {
        let root = hkdf::Salt::new(hkdf::HKDF_SHA256, b"relaymeter").extract(secret_key.expose().as_bytes());
        let cipher = root.expand(&[b"seal"], &CHACHA20_POLY1305).map(UnboundKey::from).expect("a key is short enough");
        let fingerprints = root.expand(&[b"fingerprint"], hmac::HMAC_SHA256).expect("a key is short enough").into();
        Self { cipher: LessSafeKey::new(cipher), fingerprints }
    }

    /// `owner` ties the result to its row, so that it cannot be moved to another.
    pub fn seal(&self, owner: &str, value: &impl Serialize) -> String {
        let nonce = crate::random::bytes::<NONCE_LEN>();
        let mut bytes = reveal(value).to_string().into_bytes();
        let sealed =
            self.cipher.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(owner), &mut bytes);
        sealed.expect("a request body is short enough");
        format!("{FORMAT}{}", BASE64_STANDARD.encode([&nonce[..], &bytes].concat()))
    }

    pub fn open<T: DeserializeOwned>(&self, owner: &str, sealed: &str) -> Result<T> {
        let unreadable = || anyhow!("the stored secrets of {owner} cannot be decrypted");
        let mut bytes =
            sealed.strip_prefix(FORMAT).and_then(|text| BASE64_STANDARD.decode(text).ok()).ok_or_else(unreadable)?;
        let (nonce, body) = bytes.split_first_chunk_mut::<NONCE_LEN>().ok_or_else(unreadable)?;
        let clear = self
            .cipher
            .open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(owner), body)
            .map_err(|_| unreadable())?;
        Ok(serde_json::from_slice(clear).ok().with_context(unreadable)?)
    }

    /// A store keeps this, to tell its own key from any other.
    pub fn key_check(&self) -> String {
        self.fingerprint("key check", &Secret::default())
    }

    pub fn check_key(&self, stored_check: &str) -> anyhow::Result<()> {
        anyhow::ensure!(
            stored_check == self.key_check(),
            "this store was written with another secret key; set RELAYMETER_SECRET_KEY to that one, the same on every node"
        );
        Ok(())
    }

    pub(super) fn ingest_fingerprint(&self, key: &Secret) -> String {
        self.fingerprint("ingest", key)
    }

    pub fn fingerprint(&self, purpose: &str, secret: &Secret) -> String {
        hex::encode(
            &hmac::sign(&self.fingerprints, format!("{purpose}\n{}", secret.expose()).as_bytes()).as_ref()[..16],
        )
    }
}
