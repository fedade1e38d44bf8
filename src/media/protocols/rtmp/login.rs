//! Adobe's challenge and response, which CDNs use for RTMP logins.

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::{Digest, Md5};

use crate::secret::Secret;

/// The query to connect with next, given the server's refusal. `None` if the refusal is not a request for a login.
pub fn answer(refusal: &str, (user, password): &(String, Secret)) -> Option<String> {
    let introduction = format!("authmod=adobe&user={user}");
    if refusal.contains("need auth") && refusal.contains("authmod=adobe") {
        return Some(introduction);
    }
    let (_, fields) = refusal.split_once("?reason=needauth")?;
    let field = |name: &str| fields.trim().split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
    let hash = |text: String| BASE64_STANDARD.encode(Md5::digest(text));
    let opaque = field("opaque").filter(|opaque| !opaque.is_empty());
    let ours = hex::encode(crate::random::bytes::<4>());
    let proof = hash(format!("{user}{}{}", field("salt")?, password.expose()));
    let response = hash(format!("{proof}{}{ours}", opaque.or(field("challenge"))?));
    let opaque = opaque.map(|opaque| format!("&opaque={opaque}")).unwrap_or_default();
    Some(format!("{introduction}&challenge={ours}&response={response}{opaque}"))
}
