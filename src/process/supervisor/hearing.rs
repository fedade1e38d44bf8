//! What the supervisor makes of its children's messages, their silence and their ends.

use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use rustix::process::WaitOptions;

use super::child::{Child, Facts, Role, Stage};
use super::reload::Asker;
use super::stop::Stop;
use super::{Heard, Supervisor};
use crate::process::ALIVE_INTERVAL;
use crate::process::channel::ReceiveError;
use crate::process::messages::{FromChild, ToController, ToWorker};
use crate::program;

impl Supervisor {
    pub(super) async fn hear(&mut self, at: usize, heard: Heard) {
        let child = &mut self.children[at];
        child.silent_checks = 0;
        let (message, sockets) = match heard {
            Ok(heard) => heard,
            Err(ReceiveError::Unknown) => return,
            Err(ReceiveError::Closed) => return child.receiver = None,
            Err(cause @ ReceiveError::OtherVersion(_)) => {
                child.receiver = None;
                return child
                    .kill(&format!("cannot talk to the running service, so this upgrade takes a restart: {cause}"));
            }
        };
        let (pid, stage) = (child.facts.pid, child.facts.stage);
        match message {
            FromChild::Alive { .. } if !child.is_controller() && stage == Stage::Preparing => {
                child.facts.stage = Stage::Serving;
                self.introduce(at).await;
            }
            FromChild::Alive { clock_origin: Some(origin) } if stage < Stage::Leaving => {
                self.service.clock_origin = Some(origin)
            }
            FromChild::Alive { .. } => {}
            FromChild::Failed(cause) => child.facts.failure = Some(cause),
            FromChild::Prepared { setup, version } if stage == Stage::Preparing => {
                child.facts.stage = Stage::Prepared;
                self.hear_of_candidate(pid, *setup, version).await;
            }
            FromChild::Serving if stage == Stage::Starting => {
                child.facts.stage = Stage::Serving;
                if !std::mem::replace(&mut self.service.has_served, true) {
                    let _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
                }
            }
            FromChild::Prepared { .. } | FromChild::Serving => {}
            FromChild::Retired => child.facts.stage = Stage::Leaving,
            FromChild::Connection { read } => {
                let is_heir = |child: &&mut Child| {
                    child.is_controller() && (Stage::Prepared..=Stage::Serving).contains(&child.facts.stage)
                };
                if let Some(heir) = self.children.iter_mut().find(is_heir) {
                    heir.tell(&ToController::Connection { read }, &Vec::from_iter(sockets.iter().map(AsFd::as_fd)))
                        .await;
                }
            }
            FromChild::Reload => self.reloads.ask(Asker::Controller(pid)),
            FromChild::StartIsolatedWorker if stage == Stage::Serving => {
                self.start(Role::IsolatedWorker, &ToWorker::Prepare(self.current.setup.for_workers.clone())).await;
            }
            FromChild::StartIsolatedWorker => {}
            FromChild::KillWorker { pid } => {
                let workers = self.children.iter_mut().filter(|child| child.facts.pid == pid && !child.is_controller());
                workers.for_each(|worker| worker.kill("could not talk to the controller"));
            }
        }
    }

    pub(super) fn check_children(&mut self) {
        let is_overdue = self.stop.as_ref().is_some_and(Stop::is_overdue);
        for child in &mut self.children {
            child.silent_checks += 1;
            if ALIVE_INTERVAL * child.silent_checks > child.patience() {
                child.kill(&format!("hung for {} s", child.patience().as_secs()));
            } else if is_overdue {
                child.kill("did not stop in time");
            }
        }
    }

    pub(super) async fn reap(&mut self) {
        while let Ok(Some((pid, status))) = rustix::process::wait(WaitOptions::NOHANG) {
            let pid = pid.as_raw_pid() as u32;
            let Some(at) = self.children.iter().position(|child| child.facts.pid == pid) else { continue };
            let child = self.children.remove(at);
            self.note_end(child, ExitStatus::from_raw(status.as_raw())).await;
        }
    }

    async fn note_end(&mut self, child: Child, status: ExitStatus) {
        let Facts { pid, role, generation, stage, failure } = child.facts;
        let is_clean = status.success() && failure.is_none();
        // A child that exits by itself has said its cause in full.
        let is_own_words = status.success() && failure.is_some();
        let how = failure.unwrap_or_else(|| program::describe_end(status));
        let cause = if is_own_words { how.clone() } else { format!("the {} {how}", role.name()) };
        if self.reloads.is_of(generation) {
            self.reloads.fail(cause);
        } else if let Some(stop) = &mut self.stop {
            // One that crashed or hung has a successor try.
            if role == Role::Controller && (stage <= Stage::Starting || (stage == Stage::Stopping && status.success()))
            {
                stop.note_controllers_end(if is_clean { None } else { Some(cause) });
            }
        } else if stage <= Stage::Starting {
            self.note_failed_start(role, cause);
        } else if !is_clean && stage != Stage::Leaving {
            tracing::error!(pid, cause, "a {} has died", role.name());
        }
        if role != Role::Controller
            && let Some(controller) = self.controller_at_work()
        {
            self.children[controller].tell(&ToController::WorkerEnded { pid, how }, &[]).await;
        }
    }
}
