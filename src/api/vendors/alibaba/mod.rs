//! Alibaba Cloud's pull-to-push tasks, of its live API's version 2016-11-01.

mod actions;
mod request;
mod view;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::fields::SourceKind;
use super::refusal::{Cause, Outcome, Refusal};
use super::signing::{Received, Signed, hash, key};
use super::{Action, Vendor};

const ALGORITHM: &str = "ACS3-HMAC-SHA256";
const SIGNED_HEADERS: [&str; 4] = ["host", "x-acs-action", "x-acs-date", "x-acs-signature-nonce"];
/// All but what RFC 3986 leaves unreserved.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const SOURCE_TYPES: [(&str, SourceKind); 2] = [("live", SourceKind::Live), ("url", SourceKind::Files)];

pub(super) const VENDOR: Vendor = Vendor {
    name: "alibaba",
    action_header: "x-acs-action",
    version: ("x-acs-version", "2016-11-01"),
    region_header: None,
    actions: &[
        Action { name: "CreateLivePullToPush", is_change: true, run: |on, params| actions::create(on, params).boxed() },
        Action { name: "UpdateLivePullToPush", is_change: true, run: |on, params| actions::update(on, params).boxed() },
        Action { name: "DeleteLivePullToPush", is_change: true, run: |on, params| actions::delete(on, params).boxed() },
        Action {
            name: "RestartLivePullToPush",
            is_change: true,
            run: |on, params| actions::restart(on, params).boxed(),
        },
        Action { name: "StopLivePullToPush", is_change: true, run: |on, params| actions::stop(on, params).boxed() },
        Action {
            name: "DescribeLivePullToPush",
            is_change: false,
            run: |on, params| actions::describe(on, params).boxed(),
        },
        Action {
            name: "DescribeLivePullToPushList",
            is_change: false,
            run: |on, params| actions::list(on, params).boxed(),
        },
    ],
    read_signature,
    field_names: &[
        ("source.start_index", "FileIndex"),
        ("source", "SourceUrls"),
        ("targets", "DstUrl"),
        ("name", "TaskName"),
        ("start_at", "StartTime"),
        ("end_at", "EndTime"),
        ("origin.callback_url", "CallbackUrl"),
    ],
    reply,
    word_callback: view::callbacks,
    entries: |page| page.get("body").unwrap_or(page)["TaskList"].as_array(),
    read_entry: request::listed,
};

/// For the API reference.
pub fn sample_list() -> Value {
    json!({"TaskList": [{"TaskId": "moved-1", "TaskStatus": 0, "TaskInfo": {
        "SourceType": "live", "SourceUrls": ["rtmp://origin.example/live/show"], "DstUrl": "rtmp://moved.example/live/KEY",
        "StartTime": "2099-01-06T18:00:00Z", "EndTime": "2099-01-06T20:00:00Z",
    }}]})
}

fn read_signature(request: &Received) -> Outcome<Signed> {
    let authorization = request.authorization(ALGORITHM, &SIGNED_HEADERS)?;
    let at = request
        .header("x-acs-date")
        .parse()
        .map_err(|problem| Refusal::new(Cause::Unsigned, format!("x-acs-date {problem}")))?;
    let mut query = Vec::from_iter(url::form_urlencoded::parse(request.query().as_bytes()));
    query.sort();
    let pair = |(name, value): &(_, _)| {
        [name, value].map(|part: &std::borrow::Cow<str>| utf8_percent_encode(part, ESCAPED).to_string()).join("=")
    };
    let query = Vec::from_iter(query.iter().map(pair)).join("&");
    let request_hash =
        authorization.request_hash(request, &query, |name| request.header(name).to_owned(), &hash(&request.body));
    Ok(Signed {
        key_id: authorization.credential.to_owned(),
        at,
        leeway_minutes: 15,
        nonce: Some(request.header("x-acs-signature-nonce").to_owned()),
        derive: Box::new(|secret| key(secret.expose())),
        texts: vec![format!("{ALGORITHM}\n{request_hash}")],
        signature: authorization.signature,
    })
}

fn reply(outcome: Outcome<Value>, request_id: &str) -> Response {
    let (status, mut body) = match outcome {
        Ok(body) => (StatusCode::OK, body),
        Err(refusal) => {
            let (status, code) = code(&refusal);
            (status, json!({"Code": code, "Message": refusal.message()}))
        }
    };
    body["RequestId"] = json!(request_id);
    (status, Json(body)).into_response()
}

fn code(refusal: &Refusal) -> (StatusCode, String) {
    let bad = StatusCode::BAD_REQUEST;
    let (status, code) = match refusal.cause {
        Cause::Missing => return (bad, format!("Missing{}", refusal.field)),
        Cause::Unsigned => (bad, "IncompleteSignature"),
        Cause::UnknownKey => (StatusCode::NOT_FOUND, "InvalidAccessKeyId.NotFound"),
        Cause::WrongSignature => (bad, "SignatureDoesNotMatch"),
        Cause::Expired => (bad, "InvalidTimeStamp.Expired"),
        Cause::Replayed => (bad, "SignatureNonceUsed"),
        Cause::Version => (bad, "InvalidVersion"),
        Cause::Action => (StatusCode::NOT_FOUND, "InvalidAction.NotFound"),
        Cause::Unknown | Cause::Unsupported => (bad, "UnsupportedParameter"),
        Cause::Invalid | Cause::TooLarge => (bad, "InvalidParameter"),
        Cause::NoTask => (bad, "CodeTaskNotExist"),
        Cause::Stopped => (bad, "CodeTaskHasStopped"),
        Cause::Conflict => (bad, "OperationConflict"),
        Cause::TooMany => (bad, "QuotaExceeded"),
        Cause::Forbidden | Cause::Funds => (StatusCode::FORBIDDEN, "Forbidden"),
        Cause::Unavailable => (StatusCode::SERVICE_UNAVAILABLE, "ServiceUnavailable"),
        Cause::Internal => (StatusCode::INTERNAL_SERVER_ERROR, "InternalError"),
    };
    (status, code.to_owned())
}
