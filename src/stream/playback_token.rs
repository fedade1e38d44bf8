//! Tokens that let a viewer watch one task until a set time. Nothing is stored: each is signed with the task's key.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ring::hmac;

use crate::secret::Secret;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PlaybackToken {
    /// In seconds since 1970.
    pub expires: i64,
    /// For the console, which watches free of charge.
    pub is_monitor: bool,
}

impl PlaybackToken {
    pub fn sign(self, key: &Secret) -> String {
        let claim = format!("{}{}", if self.is_monitor { 'm' } else { 'v' }, self.expires);
        format!("{claim}-{}", BASE64_URL_SAFE_NO_PAD.encode(hmac::sign(&signing_key(key), claim.as_bytes())))
    }

    /// `None` unless it was signed with this key. It may have expired.
    pub fn read(text: &str, key: &Secret) -> Option<Self> {
        let (claim, signature) = text.split_once('-')?;
        hmac::verify(&signing_key(key), claim.as_bytes(), &BASE64_URL_SAFE_NO_PAD.decode(signature).ok()?).ok()?;
        Some(Self { expires: claim.get(1..)?.parse().ok()?, is_monitor: claim.starts_with('m') })
    }
}

fn signing_key(key: &Secret) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, key.expose().as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_holds_only_as_it_was_signed_and_for_its_own_task() {
        let (token, key) = (PlaybackToken { expires: 1_800_000_000, is_monitor: false }, Secret::new("one task's"));
        let text = token.sign(&key);
        assert_eq!(PlaybackToken::read(&text, &key), Some(token));
        assert_eq!(PlaybackToken::read(&text, &Secret::new("another's")), None);
        for changed in [text.replacen('v', "m", 1), text.replacen("18", "19", 1), "v1-".to_owned(), String::new()] {
            assert_eq!(PlaybackToken::read(&changed, &key), None, "{changed}");
        }
    }
}
