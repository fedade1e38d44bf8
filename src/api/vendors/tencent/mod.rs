//! Tencent Cloud's pull-stream tasks, of its live API's version 2018-08-01.

mod actions;
mod callbacks;
mod request;
mod view;

use axum::Json;
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use ring::hmac;
use serde_json::{Value, json};

use super::fields::SourceKind;
use super::refusal::{Cause, Outcome, Refusal};
use super::signing::{Received, Signed, hash, key};
use super::{Action, Vendor};
use crate::time::{SECOND_MS, Timestamp};

const ALGORITHM: &str = "TC3-HMAC-SHA256";
const SOURCE_TYPES: [(&str, SourceKind); 3] = [
    ("PullLivePushLive", SourceKind::Live),
    ("PullVodPushLive", SourceKind::Files),
    ("PullPicPushLive", SourceKind::Picture),
];
const CUT_NOW: &str = "ImmediateNewSource";
const FINISH_FILE: &str = "ContinueBreakPoint";
/// The names of the targets of `ToUrl` and `BackupToUrl`.
const MAIN_TARGET: &str = "main";
const SECOND_TARGET: &str = "backup";

pub(super) const VENDOR: Vendor = Vendor {
    name: "tencent",
    action_header: "x-tc-action",
    version: ("x-tc-version", "2018-08-01"),
    region_header: Some("x-tc-region"),
    actions: &[
        Action {
            name: "CreateLivePullStreamTask",
            is_change: true,
            run: |on, params| actions::create(on, params).boxed(),
        },
        Action {
            name: "ModifyLivePullStreamTask",
            is_change: true,
            run: |on, params| actions::modify(on, params).boxed(),
        },
        Action {
            name: "DeleteLivePullStreamTask",
            is_change: true,
            run: |on, params| actions::delete(on, params).boxed(),
        },
        Action {
            name: "RestartLivePullStreamTask",
            is_change: true,
            run: |on, params| actions::restart(on, params).boxed(),
        },
        Action {
            name: "DescribeLivePullStreamTasks",
            is_change: false,
            run: |on, params| actions::list(on, params).boxed(),
        },
        Action {
            name: "DescribeLivePullStreamTaskStatus",
            is_change: false,
            run: |on, params| actions::status(on, params).boxed(),
        },
    ],
    read_signature,
    field_names: &[
        ("source.backup.backup", "BackupVodUrl"),
        ("source.backup", "BackupSourceUrl"),
        ("source.start_index", "FileIndex"),
        ("source", "SourceUrls"),
        ("targets[0].transcode", "WatermarkList"),
        ("targets[1].transcode", "WatermarkList"),
        ("targets[1]", "BackupToUrl"),
        ("targets", "ToUrl"),
        ("start_at", "StartTime"),
        ("end_at", "EndTime"),
        ("origin.callback_url", "CallbackUrl"),
        ("origin.alias", "SpecifyTaskId"),
    ],
    reply,
    word_callback: callbacks::word,
    entries: |page| page.get("Response").unwrap_or(page)["TaskInfos"].as_array(),
    read_entry: request::listed,
};

fn read_signature(request: &Received) -> Outcome<Signed> {
    let authorization = request.authorization(ALGORITHM, &["content-type", "host"])?;
    let unsigned = |problem| Refusal::new(Cause::Unsigned, problem);
    let stamp = request.header("x-tc-timestamp");
    let seconds: u32 = stamp.parse().map_err(|_| unsigned("X-TC-Timestamp must be a time in seconds"))?;
    let at = Timestamp::from_ms(i64::from(seconds) * SECOND_MS);
    let (key_id, scope) = authorization.credential.split_once('/').unwrap_or_default();
    // The SDKs take the service's name from the endpoint's, so it may be anything.
    if !scope.starts_with(&format!("{}/", at.utc().date_naive())) || !scope.ends_with("/tc3_request") {
        return Err(unsigned("the credential must be ID/DATE/SERVICE/tc3_request, with the timestamp's UTC date"));
    }
    // The action is not signed either, so such a signature would be good for any request.
    if request.header("x-tc-content-sha256") == "UNSIGNED-PAYLOAD" {
        return Err(unsigned("the signature must cover the body; turn unsignedPayload off"));
    }
    let body_hash = hash(&request.body);
    let text = |host: &str| {
        let header = |name: &str| if name == "host" { host.to_owned() } else { request.header(name).to_lowercase() };
        [ALGORITHM, stamp, scope, &authorization.request_hash(request, request.query(), header, &body_hash)].join("\n")
    };
    // The Node.js SDK leaves the port out of the host that it signs.
    let host = request.header("host");
    let texts = [host].into_iter().chain(host.rsplit_once(':').map(|(name, _)| name)).map(text).collect();
    let scope = scope.to_owned();
    let derive = Box::new(move |secret: &crate::secret::Secret| {
        let first = key(format!("TC3{}", secret.expose()));
        scope.split('/').fold(first, |so_far, part| key(hmac::sign(&so_far, part.as_bytes())))
    });
    Ok(Signed {
        key_id: key_id.to_owned(),
        at,
        leeway_minutes: 5,
        nonce: None,
        derive,
        texts,
        signature: authorization.signature,
    })
}

fn reply(outcome: Outcome<Value>, request_id: &str) -> Response {
    let mut response =
        outcome.unwrap_or_else(|refusal| json!({"Error": {"Code": code(&refusal), "Message": refusal.message()}}));
    response["RequestId"] = json!(request_id);
    Json(json!({"Response": response})).into_response()
}

fn code(refusal: &Refusal) -> &'static str {
    match (refusal.cause, refusal.field.as_str()) {
        (Cause::Unsigned, _) => "AuthFailure.InvalidAuthorization",
        (Cause::UnknownKey, _) => "AuthFailure.SecretIdNotFound",
        (Cause::WrongSignature | Cause::Replayed, _) => "AuthFailure.SignatureFailure",
        (Cause::Expired, _) => "AuthFailure.SignatureExpire",
        (Cause::Version, _) => "NoSuchVersion",
        (Cause::Action, _) => "InvalidAction",
        (Cause::Missing, _) => "MissingParameter",
        (Cause::Unknown, _) => "UnknownParameter",
        (Cause::Unsupported, _) => "UnsupportedOperation",
        (Cause::Invalid, "SourceUrls") => "InvalidParameter.InvalidSourceUrl",
        (Cause::Invalid, "ToUrl") => "InvalidParameter.InvalidToUrl",
        (Cause::Invalid, "BackupToUrl") => "InvalidParameter.InvalidBackupToUrl",
        (Cause::Invalid, "StartTime" | "EndTime") => "InvalidParameter.InvalidTaskTime",
        (Cause::Invalid, _) => "InvalidParameter",
        (Cause::NoTask, _) => "InvalidParameter.TaskNotExist",
        (Cause::Stopped | Cause::Conflict, _) => "FailedOperation",
        (Cause::TooMany, _) => "InvalidParameter.TaskNumMoreThanLimit",
        (Cause::Forbidden, _) => "UnauthorizedOperation",
        (Cause::Funds, _) => "ResourceNotFound.StopService",
        (Cause::TooLarge, _) => "RequestSizeLimitExceeded",
        (Cause::Unavailable, _) => "ServiceUnavailable",
        (Cause::Internal, _) => "InternalError",
    }
}
