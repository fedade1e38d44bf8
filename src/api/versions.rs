//! Telling whether something has been edited since a client read it.

use axum::Json;
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use ring::digest;
use serde::Serialize;

use crate::error::{Error, Result};

/// For what has no counter of its edits. The content must hold no secret in the clear.
pub fn version_of(content: &str) -> String {
    hex::encode(&digest::digest(&digest::SHA256, content.as_bytes()).as_ref()[..8])
}

/// The version that `If-Match` names.
pub fn wanted_version(headers: &HeaderMap) -> Option<&str> {
    let tag = headers.get(header::IF_MATCH)?.to_str().unwrap_or_default().trim();
    (tag != "*").then(|| tag.trim_start_matches("W/").trim_matches('"'))
}

pub fn check_version(headers: &HeaderMap, version: &str) -> Result<()> {
    if wanted_version(headers).is_none_or(|wanted| wanted == version) { Ok(()) } else { Err(Error::Stale) }
}

pub fn tagged(version: &str, body: &impl Serialize) -> Response {
    ([(header::ETAG, format!("\"{version}\""))], Json(body)).into_response()
}
