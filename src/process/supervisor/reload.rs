//! A reload: a new controller and new workers are made ready beside the old, which stay in charge unless all are.

use std::os::unix::net::UnixStream;
use std::time::Duration;

use tokio::time::Instant;

use super::child::{Child, Role, Stage};
use super::{Generation, Supervisor};
use crate::process::channel::{self, Sender};
use crate::process::control;
use crate::process::messages::{Outcome, ToController, ToWorker};
use crate::process::setup::Setup;

/// A little over what a controller may wait for encoders to finish their greetings.
const RETIRE_DEADLINE: Duration = Duration::from_secs(8);
/// A little over what the store's migrations may take.
const RELOAD_DEADLINE: Duration = Duration::from_secs(660);

pub enum Asker {
    /// Its answer is in the log.
    Signal,
    Command(Sender),
    Controller(u32),
}

#[derive(Default)]
pub struct Reloads {
    under_way: Option<Reload>,
    /// They get a reload of their own, since the one under way may have read the files too early.
    waiting: Vec<Asker>,
}

struct Reload {
    number: u32,
    askers: Vec<Asker>,
    /// With its version, once the new controller is prepared.
    next: Option<(Generation, String)>,
    /// When the old controller was told to retire.
    taking_over_since: Option<Instant>,
    began: Instant,
    failure: Option<String>,
}

impl Reloads {
    pub fn ask(&mut self, asker: impl Into<Option<Asker>>) {
        self.waiting.extend(asker.into());
    }

    /// Whether the reload under way is to bring this generation.
    pub fn is_of(&self, generation: u32) -> bool {
        self.under_way.as_ref().is_some_and(|reload| reload.number == generation)
    }

    pub fn generation(&self, number: u32) -> Option<&Generation> {
        self.under_way.as_ref()?.next.as_ref().map(|(next, _)| next).filter(|next| next.number == number)
    }

    pub fn is_taking_over(&self) -> bool {
        self.under_way.as_ref().is_some_and(|reload| reload.taking_over_since.is_some())
    }

    pub fn fail(&mut self, cause: String) {
        if let Some(reload) = &mut self.under_way {
            reload.failure.get_or_insert(cause);
        }
    }
}

impl Asker {
    /// `None` if it may not ask, which it is then told.
    pub fn of(socket: UnixStream) -> Option<Self> {
        let may_reload = control::may_reload(&socket);
        let (sender, _) = channel::open(socket).ok()?;
        if !may_reload {
            sender.send_if_room(&Outcome::Err("only the service's own user and root may reload it".to_owned()));
            return None;
        }
        Some(Self::Command(sender))
    }
}

impl Supervisor {
    pub(super) async fn proceed_with_reload(&mut self) {
        loop {
            if self.reloads.under_way.is_none() && !self.reloads.waiting.is_empty() && self.service.has_served {
                self.begin_reload().await;
            }
            let Some(outcome) = self.advance_reload().await else { return };
            self.end_reload(outcome).await;
        }
    }

    async fn begin_reload(&mut self) {
        let (number, askers) = (self.service.generations, std::mem::take(&mut self.reloads.waiting));
        self.service.generations += 1;
        let began = Instant::now();
        self.reloads.under_way =
            Some(Reload { number, askers, next: None, taking_over_since: None, began, failure: None });
        if self.stop.is_some() {
            return;
        }
        let path = &self.service.path;
        tracing::info!(binary = %path.display(), "reloading");
        let prepare = ToController::PrepareAnew {
            invocation: self.service.invocation.clone(),
            earlier: self.current.setup.clone(),
        };
        match Child::start(path, Role::Controller, number) {
            Ok(child) => self.children.push_mut(child).tell(&prepare, &[]).await,
            Err(cause) => self.reloads.fail(format!("cannot start {}: {cause}", path.display())),
        }
    }

    /// For when a controller is prepared. If it is the reload's, its workers are started.
    pub(super) async fn hear_of_candidate(&mut self, pid: u32, setup: Setup, version: String) {
        let Some(reload) = &mut self.reloads.under_way else { return };
        if !self.children.iter().any(|child| child.facts.pid == pid && child.facts.generation == reload.number) {
            return;
        }
        let next = match self.current.next(reload.number, pid, setup) {
            Ok(next) => next,
            Err(cause) => return self.reloads.fail(format!("{cause:#}")),
        };
        for _ in 0..next.setup.workers {
            match Child::start(&next.binary_path(), Role::Worker, next.number) {
                Ok(child) => {
                    self.children.push_mut(child).tell(&ToWorker::Prepare(next.setup.for_workers.clone()), &[]).await
                }
                Err(cause) => return self.reloads.fail(format!("cannot start a worker: {cause}")),
            }
        }
        reload.next = Some((next, version));
    }

    /// Returns the outcome once there is one.
    async fn advance_reload(&mut self) -> Option<Outcome> {
        let reload = self.reloads.under_way.as_ref()?;
        let (number, taking_over_since) = (reload.number, reload.taking_over_since);
        if let Some(cause) = &reload.failure {
            return Some(Err(cause.clone()));
        }
        if self.stop.is_some() && taking_over_since.is_none() {
            return Some(Err("the service is stopping".to_owned()));
        }
        if reload.began.elapsed() > RELOAD_DEADLINE {
            return Some(Err(format!(
                "the new version was not ready within {} minutes",
                RELOAD_DEADLINE.as_secs() / 60
            )));
        }
        let ((next, version), candidate) = (reload.next.as_ref()?, self.controller_of(number)?);
        match self.children[candidate].facts.stage {
            Stage::Serving => return Some(Ok(version.clone())),
            Stage::Prepared if self.has_workers(next) => {}
            _ => return None,
        }
        let since = *self.reloads.under_way.as_mut()?.taking_over_since.get_or_insert_with(Instant::now);
        let Some(old) = self.controller_of(self.current.number) else {
            self.let_serve(candidate).await;
            return None;
        };
        let old = &mut self.children[old];
        match old.facts.stage {
            Stage::Serving => {
                old.facts.stage = Stage::Retiring;
                old.tell(&ToController::Retire, &[]).await;
            }
            Stage::Starting | Stage::Retiring if since.elapsed() < RETIRE_DEADLINE => {}
            _ => old.kill("did not make way for the new one"),
        }
        None
    }

    async fn end_reload(&mut self, outcome: Outcome) {
        let Some(reload) = self.reloads.under_way.take() else { return };
        match (&outcome, reload.next) {
            (Ok(version), Some((next, _))) => {
                tracing::info!(version, "reloaded");
                self.current = next;
            }
            (outcome, _) => {
                tracing::error!(cause = outcome.as_ref().err(), "the reload failed, and the old version goes on");
                for child in self.children.iter_mut().filter(|child| child.facts.generation == reload.number) {
                    child.kill("was of a reload that failed");
                    child.facts.stage = Stage::Leaving;
                }
            }
        }
        for asker in reload.askers {
            match asker {
                Asker::Signal => {}
                Asker::Command(sender) => sender.send_if_room(&outcome),
                Asker::Controller(pid) => {
                    if let Some(controller) = self.children.iter_mut().find(|child| child.facts.pid == pid) {
                        controller.tell(&ToController::Reloaded(outcome.clone()), &[]).await;
                    }
                }
            }
        }
        if outcome.is_ok() && self.reloads.waiting.is_empty() && self.stop.is_none() {
            let Err(cause) = self.replace_self().await;
            tracing::warn!(%cause, "the supervisor itself stays on the old version");
        }
    }
}
