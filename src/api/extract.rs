//! Reading requests, with every refusal a problem document.

use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use chrono::NaiveDate;
use futures_util::StreamExt;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use utoipa::IntoParams;

use super::audit::Trail;
use super::problem::Problem;
use crate::billing::calendar::read_day;
use crate::input::text::decode_unicode;
use crate::input::{Checked, Invalid, from_json, in_range, require};

pub const MIB: usize = 1 << 20;
/// So much of a refused body is still read, since a client that is cut off while sending never sees the refusal.
pub const MAX_DISCARDED_BYTES: usize = 64 * MIB;

/// A body of at most `MAX_MIB` mebibytes.
pub struct Upload<const MAX_MIB: usize>(pub Bytes);

impl<S: Sync, const MAX_MIB: usize> FromRequest<S> for Upload<MAX_MIB> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let too_large = || {
            Problem::new(StatusCode::PAYLOAD_TOO_LARGE, format!("the body is over this route's limit of {MAX_MIB} MiB"))
        };
        if announced_bytes(request.headers()) > Some(MAX_DISCARDED_BYTES as u64) {
            return Err(too_large());
        }
        let (mut chunks, mut body, mut size) = (request.into_body().into_data_stream(), Vec::new(), 0);
        while size <= MAX_DISCARDED_BYTES
            && let Some(chunk) = chunks.next().await
        {
            let chunk = chunk.map_err(|_| Problem::new(StatusCode::BAD_REQUEST, "the body was cut off"))?;
            size += chunk.len();
            body.extend_from_slice(if size <= MAX_MIB * MIB { &chunk } else { &[] });
        }
        if size > MAX_MIB * MIB { Err(too_large()) } else { Ok(Self(body.into())) }
    }
}

pub fn announced_bytes(headers: &HeaderMap) -> Option<u64> {
    headers.get(header::CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}

/// A JSON object.
pub struct Body<T>(pub T);

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for Body<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        let trail = request.extensions().get::<Trail>().cloned();
        let Upload::<1>(bytes) = Upload::from_request(request, state).await?;
        let malformed = |cause: String| Problem::new(StatusCode::BAD_REQUEST, format!("malformed JSON: {cause}"));
        let value: Value = serde_json::from_str(&decode_unicode(&bytes).map_err(malformed)?)
            .map_err(|error| malformed(error.to_string()))?;
        let fields = value.as_object().ok_or(Invalid::new("", "the body must be a JSON object"))?;
        trail.inspect(|trail| trail.note_fields(fields.keys()));
        Ok(Self(from_json(value)?))
    }
}

pub struct Query<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let refuse =
            |text: String| Invalid::new("", text.replace("Failed to deserialize query string: ", "query option "));
        Ok(Self(axum::extract::Query::try_from_uri(&parts.uri).map_err(|error| refuse(error.body_text()))?.0))
    }
}

pub struct Path<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for Path<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let path = axum::extract::Path::from_request_parts(parts, state).await;
        Ok(Self(path.map_err(|error| Problem::new(StatusCode::NOT_FOUND, error.body_text()))?.0))
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    /// 1 to 1000.
    pub limit: Option<u32>,
    pub cursor: Option<i64>,
}

pub fn limit(asked: Option<u32>, usual: u32) -> Checked<u32> {
    let limit = asked.unwrap_or(usual);
    in_range("limit", limit, 1..=1000).map(|()| limit)
}

pub fn day(field: &str, text: &str) -> Checked<NaiveDate> {
    read_day(text).map_err(|problem| Invalid::new(field, problem))
}

/// Its first day.
pub fn month(text: &str) -> Checked<NaiveDate> {
    read_day(&format!("{text}-01")).map_err(|_| Invalid::new("month", "must be a month such as 2027-01"))
}

/// Both days are included. With no `to`, it is the one day.
pub fn days(from: &str, to: Option<&str>, max_days: i64) -> Checked<(NaiveDate, NaiveDate)> {
    let (first, last) = (day("from", from)?, day("to", to.unwrap_or(from))?);
    require(
        (0..max_days).contains(&(last - first).num_days()),
        "to",
        format!("must make a range of 1 to {max_days} days"),
    )?;
    Ok((first, last))
}

/// Takes a field that belongs to the request and not to the thing in it.
pub fn take<T: DeserializeOwned>(body: &mut Value, field: &str) -> Checked<Option<T>> {
    let value = body.as_object_mut().and_then(|fields| fields.shift_remove(field)).unwrap_or_default();
    from_json(value).map_err(|invalid| invalid.within(field))
}
