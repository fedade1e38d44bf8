//! Each account's files for playlists.

use std::time::Duration;

use axum::Json;
use axum::body::BodyDataStream;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncWriteExt, BufWriter};
use tower_http::services::ServeFile;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::auth::{Operator, Viewer};
use super::extract::{MAX_DISCARDED_BYTES, MIB, Path, Query, announced_bytes, limit};
use super::files::{metered, serve_object};
use super::{App, List, Problem, Reply, Routes, Shared};
use crate::error::Error;
use crate::input::named_enum;
use crate::node::library::{Incoming, MAX_FILE_BYTES, inspection_of, usage_name};
use crate::store::library::MediaFile;
use crate::task::Labels;
use crate::task::status::Health;
use crate::time::Timestamp;

const STALL_DEADLINE: Duration = Duration::from_secs(60);
const DISK_CHECK_BYTES: u64 = 8 << 20;

pub fn routes() -> Routes {
    Routes::new().routes(routes!(list_files)).routes(routes!(upload_file, get_file, delete_file))
}

#[derive(Serialize, ToSchema)]
struct LibraryFile {
    /// What a playlist of the same account names it by.
    path: String,
    size: u64,
    /// Null for a still picture, and until it has been inspected.
    duration_seconds: Option<f64>,
    /// Null until it has been inspected, which a file that was copied into the folder is once it is asked about.
    format: Option<Health>,
    warnings: Vec<String>,
    has_picture: bool,
    modified_at: Timestamp,
    /// Only such files are metered, and count against the quota.
    uploaded: bool,
}

impl From<MediaFile> for LibraryFile {
    fn from(file: MediaFile) -> Self {
        let found = inspection_of(&file);
        Self {
            duration_seconds: found.as_ref().and_then(|found| found.duration_ms).map(|ms| ms as f64 / 1000.0),
            format: found.as_ref().map(|found| found.format.clone()),
            warnings: found.map(|found| found.warnings).unwrap_or_default(),
            path: file.path,
            size: file.bytes,
            has_picture: file.has_picture,
            modified_at: file.modified,
            uploaded: file.uploaded.is_some(),
        }
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct InAccount {
    /// The token's, or `default`, unless set.
    pub account: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Listing {
    /// The token's, or `default`, unless set.
    account: Option<String>,
    /// Only files in and below this.
    folder: Option<String>,
    /// 1 to 1000.
    limit: Option<u32>,
    cursor: Option<u32>,
}

named_enum! {
    pub enum FilePart {
        Content = "content",
        Picture = "picture",
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Wanted {
    /// The token's, or `default`, unless set.
    account: Option<String>,
    /// The file itself, or a small JPEG of it, in place of its description.
    part: Option<FilePart>,
}

/// List a library's files by name
#[utoipa::path(get, path = "/v1/media", tag = "library", params(Listing), responses((status = 200, body = List<LibraryFile>)))]
async fn list_files(
    caller: Viewer,
    State(app): Shared,
    Query(listing): Query<Listing>,
) -> Reply<Json<List<LibraryFile>>> {
    let (account, limit, skipped) =
        (caller.acting_account(listing.account)?, limit(listing.limit, 1000)?, listing.cursor.unwrap_or(0));
    let files = app.node.library().list(&account, &listing.folder.unwrap_or_default()).await?;
    let files = Vec::from_iter(files.into_iter().skip(skipped as usize).take(limit as usize + 1));
    app.node.library().ask_about(&account, &files);
    Ok(List::page(files.into_iter().map(LibraryFile::from).collect(), limit, |_| i64::from(skipped) + i64::from(limit)))
}

/// Describe or download a file
#[utoipa::path(get, path = "/v1/media/{*path}", tag = "library", params(Wanted), responses((status = 200, body = LibraryFile), (status = 206)))]
async fn get_file(
    caller: Viewer,
    State(app): Shared,
    Path(path): Path<String>,
    Query(wanted): Query<Wanted>,
    request: Request,
) -> Reply<Response> {
    let (account, library) = (caller.acting_account(wanted.account)?, app.node.library());
    let file = library.get(&account, &path).await?;
    match wanted.part {
        Some(FilePart::Content) => download(&app, account, file, request).await,
        Some(FilePart::Picture) => {
            Ok(([(header::CONTENT_TYPE, "image/jpeg")], library.picture(&account, &path).await?).into_response())
        }
        None => {
            library.ask_about(&account, [&file]);
            Ok(Json(LibraryFile::from(file)).into_response())
        }
    }
}

async fn download(app: &App, account: String, file: MediaFile, request: Request) -> Reply<Response> {
    app.check_funds_for_download(&account).await?;
    let (on_disk, key) = app.node.library().whereabouts(&account, &file.path).await?;
    let mut response = match app.node.bucket.as_ref().filter(|_| file.in_bucket) {
        Some(bucket) => serve_object(bucket, &key, file.bytes, request.headers().get(header::RANGE).cloned()).await?,
        None => ServeFile::new(on_disk).try_call(request).await.map_err(Error::from)?.into_response(),
    };
    // Never the type that its name claims, which a browser might run.
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"));
    let whose = (account.clone(), usage_name(&account));
    Ok(response.map(|body| metered(app.node.clone(), whose, Labels::new(), body)))
}

/// Upload a file
///
/// The body is the file, of up to 100 GB. It replaces any at that path, unless the request has `If-None-Match: *`. The
/// reply comes once all of it has been read; 422 if it is neither media nor a picture.
#[utoipa::path(put, path = "/v1/media/{*path}", tag = "library", params(InAccount), request_body(content = Vec<u8>, content_type = "application/octet-stream"), responses((status = 201, body = LibraryFile)))]
async fn upload_file(
    caller: Operator,
    State(app): Shared,
    Path(path): Path<String>,
    Query(within): Query<InAccount>,
    request: Request,
) -> Reply<(StatusCode, Json<LibraryFile>)> {
    let (head, body) = request.into_parts();
    let (mut parts, announced) = (body.into_data_stream(), announced_bytes(&head.headers));
    let admitted = async { admit(&app, &caller.acting_account(within.account)?, &path, &head.headers).await };
    let mut incoming = match admitted.await {
        Ok(incoming) => incoming,
        Err(refusal) => {
            // A client that is cut off while it sends never sees the refusal, unless it waits to be asked for the body.
            if announced.is_some_and(|bytes| bytes <= MAX_DISCARDED_BYTES as u64)
                && !head.headers.contains_key(header::EXPECT)
            {
                while let Ok(Some(Ok(_))) = tokio::time::timeout(STALL_DEADLINE, parts.next()).await {}
            }
            return Err(refusal);
        }
    };
    write(parts, &incoming).await?;
    let _turn = app.inspections.acquire().await;
    Ok((StatusCode::CREATED, Json(app.node.library().keep(&mut incoming).await?.into())))
}

async fn admit(app: &App, account: &str, path: &str, headers: &HeaderMap) -> Reply<Incoming> {
    app.check_funds(account, false).await?;
    if headers.get(header::IF_NONE_MATCH).is_some_and(|tag| tag == "*")
        && app.node.library().find(account, path).await?.is_some()
    {
        return Err(Problem::new(StatusCode::PRECONDITION_FAILED, format!("the library has {path:?} already")));
    }
    let (incoming, announced) =
        (app.node.library().receive(account, path).await?, announced_bytes(headers).unwrap_or(0));
    check_size(&incoming, announced)?;
    incoming.check_disk(announced).await.map_err(full_disk)?;
    Ok(incoming)
}

fn check_size(incoming: &Incoming, bytes: u64) -> Reply<()> {
    if bytes > MAX_FILE_BYTES {
        let limit = MAX_FILE_BYTES / 1_000_000_000;
        return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, format!("the file is over the limit of {limit} GB")));
    }
    Ok(incoming.check_quota(bytes)?)
}

fn full_disk(cause: impl std::fmt::Display) -> Problem {
    Problem::new(StatusCode::INSUFFICIENT_STORAGE, format!("the file cannot be stored: {cause}"))
}

async fn write(mut parts: BodyDataStream, incoming: &Incoming) -> Reply<()> {
    let mut file =
        BufWriter::with_capacity(MIB, tokio::fs::File::from_std(incoming.file.try_clone().map_err(Error::from)?));
    let (mut bytes, mut checked_bytes) = (0, 0);
    let stalled = |_| Problem::new(StatusCode::REQUEST_TIMEOUT, "nothing of the file came for 60 s");
    while let Some(part) = tokio::time::timeout(STALL_DEADLINE, parts.next()).await.map_err(stalled)? {
        let part = part.map_err(|_| Problem::new(StatusCode::BAD_REQUEST, "the file was cut off"))?;
        bytes += part.len() as u64;
        check_size(incoming, bytes)?;
        if bytes - checked_bytes >= DISK_CHECK_BYTES {
            incoming.check_disk(0).await.map_err(full_disk)?;
            checked_bytes = bytes;
        }
        file.write_all(&part).await.map_err(full_disk)?;
    }
    file.flush().await.map_err(full_disk)
}

/// Delete a file
///
/// 409 while a schedule, a conversion or a task that has not ended names it.
#[utoipa::path(delete, path = "/v1/media/{*path}", tag = "library", params(InAccount), responses((status = 204)))]
async fn delete_file(
    caller: Operator,
    State(app): Shared,
    Path(path): Path<String>,
    Query(within): Query<InAccount>,
) -> Reply<StatusCode> {
    app.node.library().remove(&caller.acting_account(within.account)?, &path).await?;
    Ok(StatusCode::NO_CONTENT)
}
