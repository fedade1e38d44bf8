//! Tencent's six operations.

use serde_json::{Value, json};

use super::request::{Change, draft, operator};
use super::view::info;
use crate::api::playlists::showings;
use crate::api::vendors::fields::{time, urls_of};
use crate::api::vendors::params::{Params, needed};
use crate::api::vendors::refusal::{Cause, Outcome, Refusal};
use crate::api::vendors::tasks::{Found, Session};
use crate::input::{Invalid, require};
use crate::store::origins::Order;
use crate::stream::Place;
use crate::task::lifecycle::{Command, State};
use crate::task::{PlaylistEdits, patched};

/// Said to be the limit of an account that has none.
const NO_LIMIT: u32 = i32::MAX as u32;

/// The task that `TaskId` or `SpecifyTaskId` names. The second wins, since a program must send both.
async fn named(session: &Session, params: &mut Params) -> Outcome<Option<Found>> {
    match (params.text("TaskId")?, params.text("SpecifyTaskId")?) {
        (id, Some(alias)) => {
            let found = session.find_by_alias(&alias).await?;
            let is_other = match id.filter(|id| *id != found.task.id) {
                Some(id) => session.look_up(&id).await.is_ok(),
                None => false,
            };
            require(!is_other, "SpecifyTaskId", "names another task than TaskId does")?;
            Ok(Some(found))
        }
        (Some(id), None) => session.find(&id).await.map(Some),
        (None, None) => Ok(None),
    }
}

pub async fn create(session: &Session, params: Params) -> Outcome<Value> {
    Ok(json!({"TaskId": session.create(draft(params, session.region.clone())?).await?}))
}

pub async fn modify(session: &Session, mut params: Params) -> Outcome<Value> {
    let Found { task, spec } = needed("TaskId", named(session, &mut params).await?)?;
    let (change, state) = (Change::read(params, &spec)?, task.phase.state);
    let new = patched(&spec, change.patch(&spec)?)?;
    // An edit moves a list that is under way only if it cuts at once, and to another start than the list had.
    let misses_start = match (new.source.playlist(), spec.source.playlist(), task.status.position) {
        (Some(new), Some(old), Some(at)) => {
            change.moves_start
                && (new.apply_edits != PlaylistEdits::Now || new.place_of(at, old) != Place::Next(new.start()))
        }
        _ => false,
    };
    if misses_start && !change.wish.unwrap_or(state != State::Paused) {
        return Err(Invalid::new("FileIndex", "cannot move this paused task; send it with Status enable").into());
    }
    let edited = session.edit(&task.id, |spec| change.patch(spec)).await;
    let command = match change.wish {
        Some(false) => Some(Command::Pause),
        _ if misses_start => Some(Command::Restart),
        Some(true) if matches!(state, State::Paused | State::Failed) => Some(Command::Resume),
        Some(true) | None => None,
    };
    // What stops the bill must not hang on noting who asked, which a full disk or a lowered quota would refuse.
    if command != Some(Command::Pause) || !change.is_only_wish {
        edited?;
    }
    if let Some(command) = command {
        session.command(&task.id, command).await?;
    }
    Ok(json!({}))
}

pub async fn delete(session: &Session, mut params: Params) -> Outcome<Value> {
    let (found, _) = (needed("TaskId", named(session, &mut params).await?)?, operator(&mut params)?);
    params.finish()?;
    Ok(session.app.delete(&found.task.id).await.map(|()| json!({}))?)
}

pub async fn restart(session: &Session, mut params: Params) -> Outcome<Value> {
    let (Found { task, spec }, _) = (session.find(&params.required("TaskId")?).await?, operator(&mut params)?);
    params.finish()?;
    if task.phase.state == State::Paused {
        return Err(Refusal::new(Cause::Stopped, "the task is paused; set its Status to enable"));
    }
    if spec.source.playlist().is_some_and(|list| list.apply_edits == PlaylistEdits::AfterItem) {
        // Checked first, so that a refusal does not leave it paused.
        session.app.check_command(&task, Command::Restart).await?;
        session.command(&task.id, Command::Pause).await?;
        session.command(&task.id, Command::Resume).await?;
    } else {
        session.command(&task.id, Command::Restart).await?;
    }
    Ok(json!({}))
}

pub async fn list(session: &Session, mut params: Params) -> Outcome<Value> {
    let page = params.number("PageNum", 1..=i32::MAX.into())?.unwrap_or(1);
    let size = params.number("PageSize", 1..=1000)?.unwrap_or(10);
    let one = named(session, &mut params).await;
    params.finish()?;
    let (infos, total) = match one {
        Ok(None) => {
            let (found, total) = session.list(Order::Updated, ((page - 1) * size, size)).await?;
            (found.iter().map(info).collect(), total)
        }
        Ok(Some(found)) => {
            let (mut info, now) = (info(&found), progress(session, &found).await?);
            info["RecentPullInfo"] = Value::from_iter(
                ["FileUrl", "OffsetTime", "ReportTime", "LoopedTimes"].map(|name| (name, now[name].clone())),
            );
            (Vec::from_iter((page == 1).then_some(info)), 1)
        }
        Err(Refusal { cause: Cause::NoTask, .. }) => (Vec::new(), 0),
        Err(other) => return Err(other),
    };
    let limit = session.app.node.accounts().get(&session.account).await?.settings.quota.tasks.unwrap_or(NO_LIMIT);
    let pages = (total + size - 1) / size;
    Ok(
        json!({"TaskInfos": infos, "PageNum": page, "PageSize": size, "TotalNum": total, "TotalPage": pages, "LimitTaskNum": limit}),
    )
}

pub async fn status(session: &Session, mut params: Params) -> Outcome<Value> {
    let found = session.find(&params.required("TaskId")?).await?;
    params.finish()?;
    Ok(json!({"TaskStatusInfo": progress(session, &found).await?}))
}

async fn progress(session: &Session, Found { task, spec }: &Found) -> Outcome<Value> {
    let on_air = spec.source.levels().nth(task.status.backup_level.unwrap_or(0).into()).unwrap_or(&spec.source);
    let (files, position) = match on_air.playlist() {
        Some(_) => (showings(&session.app, task, spec, 2).await?, task.status.playing.or(task.status.position)),
        None => (Vec::new(), None),
    };
    let current =
        files.first().map(|file| &file.url).or(urls_of(on_air).get(position.map_or(0, |at| at.index)).copied());
    Ok(json!({
        "FileUrl": current.map(ToString::to_string).unwrap_or_default(),
        "NextFileUrl": files.get(1).map(|file| file.url.to_string()).unwrap_or_default(),
        "FileDuration": files.first().and_then(|file| file.duration_seconds).unwrap_or(0.0).round() as u32,
        "LoopedTimes": position.map_or(0, |at| at.pass),
        "OffsetTime": position.map_or(0, |at| at.offset_seconds as u32),
        "ReportTime": time(task.heartbeat.unwrap_or(task.phase.since)),
        "RunStatus": if task.phase.state == State::Running { "active" } else { "inactive" },
    }))
}
