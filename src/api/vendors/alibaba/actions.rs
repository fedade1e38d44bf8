//! Alibaba's seven operations.

use serde_json::{Value, json};

use super::request::{self, region};
use super::view::{described, destination};
use crate::api::vendors::params::Params;
use crate::api::vendors::refusal::{Cause, Outcome, Refusal};
use crate::api::vendors::tasks::{Found, Session};
use crate::input::require;
use crate::store::origins::Order;
use crate::task::lifecycle::{Command, State};
use crate::task::patched;

fn succeeded(mut reply: Value) -> Outcome<Value> {
    (reply["RetCode"], reply["Description"]) = (json!(0), json!("OK"));
    Ok(reply)
}

/// A task's id is the same in every region.
async fn named(session: &Session, params: &mut Params) -> Outcome<Found> {
    region(params)?;
    session.find(&params.required("TaskId")?).await
}

async fn only_named(session: &Session, mut params: Params) -> Outcome<Found> {
    let found = named(session, &mut params).await?;
    params.finish().map(|()| found)
}

pub async fn create(session: &Session, params: Params) -> Outcome<Value> {
    succeeded(json!({"TaskId": session.create(request::draft(params)?).await?}))
}

pub async fn update(session: &Session, mut params: Params) -> Outcome<Value> {
    let Found { task, spec } = named(session, &mut params).await?;
    let patch = request::patch(params, &spec)?;
    // Alibaba would leave it on air, and an ordinary task would go off.
    let is_put_off =
        task.phase.state.is_active() && patched(&spec, patch.clone())?.window().start > session.app.node.clock.now();
    require(!is_put_off, "StartTime", "cannot be put off while the task runs; stop it first")?;
    session.edit(&task.id, |_| Ok(patch.clone())).await?;
    succeeded(json!({}))
}

pub async fn delete(session: &Session, params: Params) -> Outcome<Value> {
    session.app.delete(&only_named(session, params).await?.task.id).await?;
    succeeded(json!({}))
}

pub async fn restart(session: &Session, params: Params) -> Outcome<Value> {
    let task = only_named(session, params).await?.task;
    session.command(&task.id, Command::Restart).await.map(|()| json!({"TaskId": task.id}))
}

/// It can be undone, so it is a pause.
pub async fn stop(session: &Session, params: Params) -> Outcome<Value> {
    let task = only_named(session, params).await?.task;
    if matches!(task.phase.state, State::Paused | State::Failed | State::Ended) {
        return Err(Refusal::new(Cause::Stopped, "the task has already stopped"));
    }
    session.command(&task.id, Command::Pause).await.map(|()| json!({"TaskId": task.id}))
}

pub async fn describe(session: &Session, params: Params) -> Outcome<Value> {
    succeeded(described(&only_named(session, params).await?, session.app.node.clock.now()))
}

pub async fn list(session: &Session, mut params: Params) -> Outcome<Value> {
    let page = params.number("PageNumber", 1..=i32::MAX.into())?.unwrap_or(1);
    let size = params.number("PageSize", 1..=1000)?.unwrap_or(10);
    let parts = [params.text("TaskId")?, params.text("TaskName")?, params.text("DstUrl")?];
    region(&mut params)?;
    params.finish()?;
    let skip = (page - 1) * size;
    let (found, total) = if parts.iter().all(Option::is_none) {
        session.list(Order::Created, (skip, size)).await?
    } else {
        let (mut all, _) = session.list(Order::Created, (0, i64::MAX)).await?;
        all.retain(|found| matches(found, &parts));
        let total = all.len() as i64;
        (all.into_iter().skip(skip as usize).take(size as usize).collect(), total)
    };
    let tasks = Vec::from_iter(found.iter().map(|found| described(found, session.app.node.clock.now())));
    Ok(json!({"TaskList": tasks, "PageNumber": page, "PageSize": size, "Total": total}))
}

/// A part of a stream key matches nothing, or a key could be guessed letter by letter. A whole address does match.
fn matches(Found { task, spec }: &Found, [id, name, url]: &[Option<String>; 3]) -> bool {
    let has = |text: &str, part: &Option<String>| {
        part.as_ref().is_none_or(|part| text.to_lowercase().contains(&part.to_lowercase()))
    };
    let is_whole = |url: &String| {
        spec.targets.first().is_some_and(|target| {
            let key = target.key.as_ref().map(|key| format!("/{}", key.expose())).unwrap_or_default();
            crate::secret::Secret::new(format!("{}{key}", target.url.expose())).is(url)
        })
    };
    has(&task.id, id)
        && has(spec.name.as_deref().unwrap_or_default(), name)
        && (has(&destination(spec), url) || url.iter().any(is_whole))
}
