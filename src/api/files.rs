//! A task's recordings, snapshots and preview.

use std::time::Duration;

use axum::Json;
use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use tower_http::services::ServeFile;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::auth::{Caller, Operator, Viewer};
use super::extract::{Paging, Path, Query, limit};
use super::{App, List, Reply, Routes, Shared};
use crate::error::{Error, Result};
use crate::input::check_id;
use crate::node::files::{PREVIEW, Shelf};
use crate::store::tasks;
use crate::task::lifecycle;
use crate::time::Timestamp;

const PREVIEW_FRESH: Duration = Duration::from_secs(5);
const PREVIEW_PATIENCE: Duration = Duration::from_secs(2);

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
}

/// List recordings, oldest first
#[utoipa::path(get, path = "/v1/tasks/{id}/recordings", tag = "files", params(Paging), responses((status = 200, body = List<MediaFile>)))]
async fn list_recordings(
    caller: Viewer,
    State(app): Shared,
    Path(id): Path<String>,
    Query(paging): Query<Paging>,
) -> Reply<Json<List<MediaFile>>> {
    list(&app, &caller, Shelf::Recordings, &id, paging).await
}

/// List snapshots, oldest first
#[utoipa::path(get, path = "/v1/tasks/{id}/snapshots", tag = "files", params(Paging), responses((status = 200, body = List<MediaFile>)))]
async fn list_snapshots(
    caller: Viewer,
    State(app): Shared,
    Path(id): Path<String>,
    Query(paging): Query<Paging>,
) -> Reply<Json<List<MediaFile>>> {
    list(&app, &caller, Shelf::Snapshots, &id, paging).await
}

/// Download a recording, or a range of it
#[utoipa::path(get, path = "/v1/tasks/{id}/recordings/{name}", tag = "files", responses((status = 200), (status = 206)))]
async fn get_recording(
    caller: Viewer,
    State(app): Shared,
    Path((id, name)): Path<(String, String)>,
    request: Request,
) -> Reply<Response> {
    serve(locate(&app, &caller, Shelf::Recordings, &id, &name).await?, request).await
}

/// Delete a recording
#[utoipa::path(delete, path = "/v1/tasks/{id}/recordings/{name}", tag = "files", responses((status = 204)))]
async fn delete_recording(
    caller: Operator,
    State(app): Shared,
    Path((id, name)): Path<(String, String)>,
) -> Reply<StatusCode> {
    app.node.remove_recording(locate(&app, &caller, Shelf::Recordings, &id, &name).await?).await?;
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
    serve(locate(&app, &caller, Shelf::Snapshots, &id, &name).await?, request).await
}

/// See a recent picture of the task, free of charge
#[utoipa::path(get, path = "/v1/tasks/{id}/preview", tag = "files", responses((status = 200, content_type = "image/jpeg")))]
async fn get_preview(caller: Viewer, State(app): Shared, Path(id): Path<String>, request: Request) -> Reply<Response> {
    let task = app.task(&caller, &id).await?;
    let path = app.node.shelf_dir(Shelf::Snapshots, &id).join(PREVIEW);
    let is_fresh = async || {
        tokio::fs::metadata(&path)
            .await
            .and_then(|file| file.modified())
            .is_ok_and(|at| at.elapsed().unwrap_or_default() < PREVIEW_FRESH)
    };
    if task.phase.state == lifecycle::State::Running && !is_fresh().await {
        app.node.send_request(&id, &tasks::Request::Preview).await?;
        let give_up = tokio::time::Instant::now() + PREVIEW_PATIENCE;
        while !is_fresh().await && tokio::time::Instant::now() < give_up {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
    serve(locate(&app, &caller, Shelf::Snapshots, &id, PREVIEW).await?, request).await
}

async fn list(app: &App, caller: &Caller, shelf: Shelf, id: &str, paging: Paging) -> Reply<Json<List<MediaFile>>> {
    app.task_or_deleted(caller, id).await?;
    let (limit, skipped) = (limit(paging.limit, 1000)?, paging.cursor.unwrap_or(0).max(0));
    let files =
        app.node.files(shelf, id).await?.into_iter().skip(skipped as usize).take(limit as usize + 1).map(|file| {
            MediaFile {
                format: file.name.rsplit('.').next().unwrap_or_default().replace("m3u8", "hls"),
                url: format!("/v1/tasks/{id}/{shelf}/{}", file.name),
                name: file.name,
                start: file.start,
                end: file.last_written.max(file.start),
                bytes: file.bytes,
            }
        });
    Ok(List::page(files.collect(), limit, |_| skipped + i64::from(limit)))
}

async fn locate(app: &App, caller: &Caller, shelf: Shelf, id: &str, name: &str) -> Result<std::path::PathBuf> {
    app.task_or_deleted(caller, id).await?;
    let path = app.node.shelf_dir(shelf, id).join(name);
    let exists = check_id("", name).is_ok() && tokio::fs::try_exists(&path).await?;
    exists.then_some(path).ok_or_else(|| Error::NotFound(format!("file {name:?}")))
}

async fn serve(path: std::path::PathBuf, request: Request) -> Reply<Response> {
    let media_type = match path.extension().and_then(|extension| extension.to_str()) {
        Some("m3u8") => Some("application/vnd.apple.mpegurl"),
        Some("ts") => Some("video/mp2t"),
        _ => None,
    };
    let mut response = ServeFile::new(path).try_call(request).await.map_err(Error::from)?.into_response();
    response
        .headers_mut()
        .extend(media_type.map(|media_type| (header::CONTENT_TYPE, HeaderValue::from_static(media_type))));
    Ok(response)
}
