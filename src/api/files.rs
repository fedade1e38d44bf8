//! A task's recordings, snapshots and preview.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::{Body, Bytes};
use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use serde::Serialize;
use tokio::io::AsyncReadExt;
use tokio_util::io::ReaderStream;
use tower_http::services::ServeFile;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::auth::{Caller, Operator, Viewer};
use super::extract::{Paging, Path, Query, limit};
use super::{App, List, Problem, Reply, Routes, Shared};
use crate::error::Error;
use crate::node::Node;
use crate::node::bucket::Bucket;
use crate::node::files::{FileKind, PREVIEW, StoredFile};
use crate::store::tasks;
use crate::stream::is_recording_name;
use crate::task::{Labels, lifecycle};
use crate::time::Timestamp;

const READ_BYTES: usize = 64 << 10;
const PREVIEW_FRESH: Duration = Duration::from_secs(5);
const PREVIEW_DEADLINE: Duration = Duration::from_secs(2);

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_recordings))
        .routes(routes!(get_recording, delete_recording))
        .routes(routes!(list_snapshots))
        .routes(routes!(get_snapshot))
        .routes(routes!(get_preview))
}

#[derive(Serialize, ToSchema)]
struct MediaFile {
    name: String,
    format: String,
    start: Timestamp,
    /// When it was last written.
    end: Timestamp,
    bytes: u64,
    /// A path on this API that serves the file.
    url: String,
    /// The same, but for HLS: that is served here as one MPEG-TS file.
    download_url: String,
}

/// List recordings, oldest first
#[utoipa::path(get, path = "/v1/tasks/{id}/recordings", tag = "files", params(Paging), responses((status = 200, body = List<MediaFile>)))]
async fn list_recordings(
    caller: Viewer,
    State(app): Shared,
    Path(id): Path<String>,
    Query(paging): Query<Paging>,
) -> Reply<Json<List<MediaFile>>> {
    list(&app, &caller, FileKind::Recordings, &id, paging).await
}

/// List snapshots, oldest first
#[utoipa::path(get, path = "/v1/tasks/{id}/snapshots", tag = "files", params(Paging), responses((status = 200, body = List<MediaFile>)))]
async fn list_snapshots(
    caller: Viewer,
    State(app): Shared,
    Path(id): Path<String>,
    Query(paging): Query<Paging>,
) -> Reply<Json<List<MediaFile>>> {
    list(&app, &caller, FileKind::Snapshots, &id, paging).await
}

/// Download a recording, or a range of it
///
/// With `.ts` in place of its `.m3u8`, an HLS recording comes whole, as one file.
#[utoipa::path(get, path = "/v1/tasks/{id}/recordings/{name}", tag = "files", responses((status = 200), (status = 206)))]
async fn get_recording(
    caller: Viewer,
    State(app): Shared,
    Path((id, name)): Path<(String, String)>,
    request: Request,
) -> Reply<Response> {
    serve(&app, &caller, (FileKind::Recordings, &id, &name), request).await
}

/// Delete a recording
#[utoipa::path(delete, path = "/v1/tasks/{id}/recordings/{name}", tag = "files", responses((status = 204)))]
async fn delete_recording(
    caller: Operator,
    State(app): Shared,
    Path((id, name)): Path<(String, String)>,
) -> Reply<StatusCode> {
    app.task_or_deleted(&caller, &id).await?;
    app.node.stored_files().remove_recording(&id, &name).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Download a snapshot
#[utoipa::path(get, path = "/v1/tasks/{id}/snapshots/{name}", tag = "files", responses((status = 200, content_type = "image/jpeg")))]
async fn get_snapshot(
    caller: Viewer,
    State(app): Shared,
    Path((id, name)): Path<(String, String)>,
    request: Request,
) -> Reply<Response> {
    serve(&app, &caller, (FileKind::Snapshots, &id, &name), request).await
}

/// See a recent picture of the task, free of charge
#[utoipa::path(get, path = "/v1/tasks/{id}/preview", tag = "files", responses((status = 200, content_type = "image/jpeg")))]
async fn get_preview(caller: Viewer, State(app): Shared, Path(id): Path<String>, request: Request) -> Reply<Response> {
    let task = app.task(&caller, &id).await?;
    let path = app.node.stored_files().dir(FileKind::Snapshots, &id).join(PREVIEW);
    let is_fresh = async || {
        tokio::fs::metadata(&path)
            .await
            .and_then(|file| file.modified())
            .is_ok_and(|at| at.elapsed().unwrap_or_default() < PREVIEW_FRESH)
    };
    if task.phase.state == lifecycle::State::Running && !is_fresh().await {
        app.node.tasks().request(&id, &tasks::Request::Preview).await?;
        let give_up = tokio::time::Instant::now() + PREVIEW_DEADLINE;
        while !is_fresh().await && tokio::time::Instant::now() < give_up {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
    serve(&app, &caller, (FileKind::Snapshots, &id, PREVIEW), request).await
}

async fn list(app: &App, caller: &Caller, kind: FileKind, id: &str, paging: Paging) -> Reply<Json<List<MediaFile>>> {
    app.task_or_deleted(caller, id).await?;
    let (limit, skipped) = (limit(paging.limit, 1000)?, paging.cursor.unwrap_or(0).max(0));
    let files =
        app.node.stored_files().list(kind, id).await?.into_iter().skip(skipped as usize).take(limit as usize + 1).map(
            |file| MediaFile {
                format: file.name.rsplit('.').next().unwrap_or_default().replace("m3u8", "hls"),
                url: format!("/v1/tasks/{id}/{kind}/{}", file.name),
                download_url: format!("/v1/tasks/{id}/{kind}/{}", file.name.replace(".m3u8", ".ts")),
                name: file.name,
                start: file.start,
                end: file.last_written.max(file.start),
                bytes: file.bytes,
            },
        );
    Ok(List::page(files.collect(), limit, |_| skipped + i64::from(limit)))
}

async fn serve(
    app: &App,
    caller: &Caller,
    (kind, id, name): (FileKind, &str, &str),
    request: Request,
) -> Reply<Response> {
    let (task, is_metered) = (app.task_or_deleted(caller, id).await?, name != PREVIEW);
    if is_metered {
        app.check_funds_for_download(&task.account).await?;
    }
    let missing = || Error::NotFound(format!("file {name:?}"));
    is_recording_name(name).then_some(()).ok_or_else(missing)?;
    let path = app.node.stored_files().dir(kind, id).join(name);
    let segments =
        if kind == FileKind::Recordings { app.node.stored_files().segments_of(id, name).await? } else { Vec::new() };
    let mut response = if !segments.is_empty() {
        serve_joined(app.node.clone(), id.to_owned(), segments)
    } else if tokio::fs::try_exists(&path).await.map_err(Error::from)? {
        ServeFile::new(path).try_call(request).await.map_err(Error::from)?.into_response()
    } else {
        let (bucket, key) = (app.node.bucket.as_ref().ok_or_else(missing)?, format!("{kind}/{id}/{name}"));
        let size = bucket.size(&key).await?.ok_or_else(missing)?;
        serve_object(bucket, &key, size, request.headers().get(header::RANGE).cloned()).await?
    };
    let media_type = match name.rsplit('.').next() {
        Some("m3u8") => "application/vnd.apple.mpegurl",
        Some("ts") => "video/mp2t",
        Some("flv") => "video/x-flv",
        Some("jpg") => "image/jpeg",
        _ => "video/mp4",
    };
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    let (labels, whose) = (app.node.stored_files().labels_of(&task), (task.account, task.id));
    Ok(if is_metered { response.map(|body| metered(app.node.clone(), whose, labels, body)) } else { response })
}

/// Each segment is sent as far as it had been written when it was listed.
fn serve_joined(node: Arc<Node>, task: String, segments: Vec<StoredFile>) -> Response {
    let length: u64 = segments.iter().map(|segment| segment.bytes).sum();
    let parts = stream::iter(segments).filter(|segment| std::future::ready(segment.bytes > 0));
    let parts = parts.then(move |segment| open_segment(node.clone(), task.clone(), segment)).try_flatten();
    ([(header::CONTENT_LENGTH, length.to_string())], Body::from_stream(parts)).into_response()
}

async fn open_segment(
    node: Arc<Node>,
    task: String,
    segment: StoredFile,
) -> io::Result<BoxStream<'static, io::Result<Bytes>>> {
    let kind = FileKind::Recordings;
    match (tokio::fs::File::open(node.stored_files().dir(kind, &task).join(&segment.name)).await, &node.bucket) {
        (Ok(file), _) => Ok(ReaderStream::with_capacity(file.take(segment.bytes), READ_BYTES).boxed()),
        (Err(_), Some(bucket)) => {
            let key = format!("{kind}/{task}/{}", segment.name);
            let object = bucket.read(&key, Some((0..segment.bytes).into())).await.map_err(io::Error::other)?;
            Ok(object.into_stream().map_err(io::Error::other).boxed())
        }
        (Err(missing), None) => Err(missing),
    }
}

/// Counts each part as it is handed to the connection.
pub(super) fn metered(node: Arc<Node>, whose: (String, String), labels: Labels, body: Body) -> Body {
    let count = move |part: &Bytes| node.stored_files().count_download(&whose, &labels, part.len() as u64);
    Body::from_stream(body.into_data_stream().inspect_ok(count))
}

/// A range that is malformed, or has several parts, gets the whole object.
pub(super) async fn serve_object(bucket: &Bucket, key: &str, size: u64, range: Option<HeaderValue>) -> Reply<Response> {
    let range = range.and_then(|range| {
        let (first, last) = range.to_str().ok()?.strip_prefix("bytes=")?.split_once('-')?;
        match (first, last) {
            ("", count) => Some(size.saturating_sub(count.parse().ok()?)..size),
            (first, "") => Some(first.parse().ok()?..size),
            (first, last) => Some(first.parse().ok()?..last.parse::<u64>().ok()?.saturating_add(1).min(size)),
        }
    });
    if range.as_ref().is_some_and(|range| range.is_empty()) {
        return Err(Problem::new(StatusCode::RANGE_NOT_SATISFIABLE, format!("the file has {size} bytes")));
    }
    let status = if range.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
    let placed = range
        .as_ref()
        .map(|range| [(header::CONTENT_RANGE, format!("bytes {}-{}/{size}", range.start, range.end - 1))]);
    let object = bucket.read(key, range.map(Into::into)).await?;
    let headers = [
        (header::CONTENT_LENGTH, (object.range.end - object.range.start).to_string()),
        (header::ACCEPT_RANGES, "bytes".to_owned()),
    ];
    Ok((status, headers, placed, Body::from_stream(object.into_stream())).into_response())
}
