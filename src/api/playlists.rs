//! What a playlist has on now and next, skipping, and reading lists that players have saved.

use std::collections::HashMap;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::auth::{Operator, Viewer};
use super::extract::{Path, Query, Upload};
use super::library::InAccount;
use super::task_view::Task;
use super::{App, List, Reply, Routes, Shared};
use crate::error::{Error, Result};
use crate::input::m3u::{self, Line, Matcher};
use crate::input::text::decode;
use crate::input::{Invalid, in_range, require};
use crate::node::files::FileKind;
use crate::node::library::inspection_of;
use crate::store::tasks::{Request, StoredTask};
use crate::stream::entry::{Entry, Item, RECORDINGS, STILL_SECONDS};
use crate::stream::status::Position;
use crate::stream::{MAX_ITEMS, seed_of};
use crate::task::lifecycle;
use crate::task::{Address, Playlist, Plays, TaskSpec};
use crate::time::Timestamp;

const MAX_WARNINGS: usize = 20;

pub fn routes() -> Routes {
    Routes::new().routes(routes!(get_playlist)).routes(routes!(skip_item)).routes(routes!(read_m3u))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Ahead {
    /// 1 to 100; 10 unless set.
    limit: Option<usize>,
}

#[derive(Serialize, ToSchema)]
pub struct Showing {
    /// Among the files, with folders opened out.
    index: usize,
    pass: u32,
    pub url: Address,
    title: String,
    on_air: bool,
    /// Null if the playlist is not running or due to, and after an item whose length is not known.
    start_at: Option<Timestamp>,
    /// Known for files of the library, for recordings, and for items with `out_seconds` or `seconds`.
    pub duration_seconds: Option<f64>,
}

/// The playlist that is on air, or else the task's own; where it is; and when it was or will be there.
fn place_in(task: &StoredTask, spec: &TaskSpec, now: Timestamp) -> Option<(Playlist, Position, Option<Timestamp>)> {
    let status = &task.status;
    let fitted = |list: &Playlist, is_backup| Playlist {
        seed: seed_of(&task.id),
        plays: if is_backup { Plays::Forever } else { list.plays },
        ..list.clone()
    };
    if let Some(playing) = status.playing {
        let source = match status.cue_on_air() {
            Some(id) => spec.cues.iter().find(|cue| cue.id == id).map(|cue| &cue.source),
            None => spec.source.levels().nth(status.backup_level.unwrap_or(0).into()),
        };
        if let Some(list) = source.and_then(|source| source.playlist()).filter(|list| playing.index < list.items.len())
        {
            return Some((fitted(list, status.backup_level.is_some()), playing, status.playing_at));
        }
    }
    let (list, is_backup) =
        spec.source.levels().zip(0..).find_map(|(source, level)| Some((source.playlist()?, level > 0)))?;
    let list = fitted(list, is_backup);
    let position = status.position.filter(|position| position.index < list.items.len()).unwrap_or(list.start());
    let is_due =
        task.phase.state == lifecycle::State::Scheduled && (!is_backup || spec.source.airs_backup_before_show());
    Some((list, position, spec.start_at.filter(|start| is_due && *start > now)))
}

/// See what is on now and next
///
/// Of the playlist that is on air, be it a backup's or a cue's, or else of the task's own. Times allow for no cue to come.
#[utoipa::path(get, path = "/v1/tasks/{id}/playlist", tag = "channels", params(Ahead), responses((status = 200, body = List<Showing>)))]
async fn get_playlist(
    caller: Viewer,
    State(app): Shared,
    Path(id): Path<String>,
    Query(ahead): Query<Ahead>,
) -> Reply<Json<List<Showing>>> {
    let (task, limit) = (app.task(&caller, &id).await?, ahead.limit.unwrap_or(10));
    in_range("limit", limit, 1..=100)?;
    Ok(List::whole(showings(&app, &task, &app.node.tasks().known_spec(&task)?, limit).await?))
}

pub async fn showings(app: &App, task: &StoredTask, spec: &TaskSpec, limit: usize) -> Result<Vec<Showing>> {
    let place = place_in(task, spec, app.node.clock.now()).filter(|_| task.phase.state != lifecycle::State::Ended);
    let Some((list, first, at)) = place else { return Ok(Vec::new()) };
    let ms = |seconds: f64| (seconds * 1000.0) as i64;
    let played_seconds = (first.offset_seconds - list.item(first.index).in_seconds.unwrap_or(0.0)).max(0.0);
    let (mut start_at, mut position, mut showings) = (at.map(|at| at - ms(played_seconds)), first, Vec::new());
    let mut lengths = HashMap::new();
    while showings.len() < limit
        && list.passes_left(position) > 0
        && start_at.is_none_or(|start| start < spec.window().end)
    {
        let (Position { index, pass, .. }, item) = (position, list.item(position.index));
        let url = list.items[index].clone();
        let length = match lengths.get(&url) {
            Some(known) => *known,
            None => length_of(app, &task.account, &url).await?,
        };
        lengths.insert(url.clone(), length);
        let duration_seconds = item.length_seconds(match length {
            Length::Seconds(seconds) => Some(seconds),
            Length::Still => Some(item.seconds.unwrap_or(STILL_SECONDS)),
            Length::Unknown => item.seconds,
        });
        let on_air = showings.is_empty() && task.status.playing.is_some();
        showings.push(Showing { index, pass, url, title: list.title(index), on_air, start_at, duration_seconds });
        (start_at, position) =
            (start_at.zip(duration_seconds).map(|(start, seconds)| start + ms(seconds)), list.after(position));
    }
    Ok(showings)
}

#[derive(Clone, Copy)]
enum Length {
    Seconds(f64),
    Still,
    Unknown,
}

/// A file that is missing or unplayable is skipped, and so takes no time.
async fn length_of(app: &App, account: &str, address: &Address) -> Result<Length> {
    if let Some((task, name)) = address.expose().strip_prefix(RECORDINGS).and_then(|rest| rest.split_once('/')) {
        let files = if name.is_empty() || name.ends_with('/') {
            Vec::new()
        } else {
            app.node.stored_files().list(FileKind::Recordings, task).await?
        };
        let file = files.iter().find(|file| file.name == name);
        return Ok(Length::Seconds(file.map_or(0, |file| (file.last_written - file.start).max(0)) as f64 / 1000.0));
    }
    let file = match app.node.library().find(account, address.expose()).await {
        Err(Error::Invalid(_)) if !address.expose().ends_with('/') || address.is_url() => return Ok(Length::Unknown),
        Err(Error::Invalid(_)) | Ok(None) => return Ok(Length::Seconds(0.0)),
        found => found?,
    };
    app.node.library().ask_about(account, &file);
    Ok(match file.as_ref().and_then(inspection_of).map(|found| (found.duration_ms, found.format.width)) {
        Some((None, Some(_))) => Length::Still,
        Some((duration_ms, _)) => Length::Seconds(duration_ms.unwrap_or(0) as f64 / 1000.0),
        None => Length::Unknown,
    })
}

/// Go on to the next item
///
/// 409 unless a playlist is on air.
#[utoipa::path(post, path = "/v1/tasks/{id}/skip", tag = "channels", responses((status = 200, body = Task)))]
async fn skip_item(caller: Operator, State(app): Shared, Path(id): Path<String>) -> Reply<Task> {
    let task = app.task(&caller, &id).await?;
    task.status.playing.ok_or_else(|| Error::Conflict(format!("task {id:?} has no playlist on air")))?;
    app.task_after(&id, app.node.tasks().request(&id, &Request::Skip).await?).await
}

#[derive(Serialize, ToSchema)]
struct ReadList {
    /// For a playlist's `items`.
    items: Vec<Entry>,
    warnings: Vec<String>,
}

/// Read an M3U file into a playlist's items
///
/// Changes nothing. Each path is matched with the file of the library whose path ends most like it.
#[utoipa::path(post, path = "/v1/m3u", tag = "channels", params(InAccount), request_body(content = String, content_type = "audio/x-mpegurl"), responses((status = 200, body = ReadList)))]
async fn read_m3u(
    caller: Viewer,
    State(app): Shared,
    Query(within): Query<InAccount>,
    Upload(bytes): Upload<2>,
) -> Reply<Json<serde_json::Value>> {
    let lines = decode(&bytes).and_then(|text| m3u::read(&text)).map_err(|problem| Invalid::new("", problem))?;
    require(
        lines.len() <= MAX_ITEMS,
        "",
        format!("it lists {} items, and a playlist holds at most {MAX_ITEMS}", lines.len()),
    )?;
    let files = app.node.library().list(&caller.acting_account(within.account)?, "").await?;
    let list = tokio::task::spawn_blocking(move || {
        let (library, mut warnings) = (Matcher::among(files.iter().map(|file| file.path.as_str())), Vec::new());
        let items = lines.into_iter().map(|line| entry_for(line, &library, &mut warnings)).collect::<Result<_, _>>()?;
        if warnings.len() > MAX_WARNINGS {
            let more = warnings.split_off(MAX_WARNINGS).len();
            warnings.push(format!("{more} more files are not in the library"));
        }
        // The caller sent these addresses, and needs them back whole.
        Ok::<_, Invalid>(crate::secret::reveal(&ReadList { items, warnings }))
    });
    Ok(Json(list.await.map_err(Error::from)??))
}

fn entry_for(line: Line, library: &Matcher, warnings: &mut Vec<String>) -> Result<Entry, Invalid> {
    let Line { number, location, title, in_seconds, out_seconds } = line;
    let mut url = Address::new(&location);
    if !url.is_url() {
        let is_relative = url.check_file("").is_ok() && !location.contains(':');
        let guess = if is_relative {
            location.trim_start_matches("./")
        } else {
            location.rsplit('/').next().unwrap_or_default()
        };
        url = Address::new(library.find(&location).unwrap_or_else(|| {
            warnings.push(format!("line {number}: {guess} is not in the library, or is there more than once"));
            guess
        }));
    }
    url.check_file(&format!("line {number}"))?;
    let item = Item { title, in_seconds, out_seconds, ..Item::default() };
    Ok(if item == Item::default() {
        Entry::Plain(url)
    } else {
        Entry::Described(Item { url: Some(url), ..item }.into())
    })
}
