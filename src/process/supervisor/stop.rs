//! Ending the service. A controller goes first, as it needs the workers for the handover and for their last usage.

use std::time::Duration;

use tokio::time::Instant;

use super::Supervisor;
use super::child::Stage;
use crate::process::messages::{ToController, ToWorker};

/// Within the 30 s that service managers are told to allow.
const STOP_DEADLINE: Duration = Duration::from_secs(25);

pub struct Stop {
    deadline: Instant,
    /// Until a controller has ended, well or not. One is started for the purpose if need be.
    needs_controller: bool,
    /// Why `serve` will exit with an error.
    pub failure: Option<String>,
}

impl Stop {
    pub fn is_overdue(&self) -> bool {
        Instant::now() >= self.deadline
    }

    pub fn outcome(self) -> anyhow::Result<()> {
        let unfinished = self.needs_controller.then(|| "no controller finished the stop in time".to_owned());
        self.failure.or(unfinished).map_or(Ok(()), |failure| Err(anyhow::anyhow!(failure)))
    }

    pub fn note_controllers_end(&mut self, failure: Option<String>) {
        if std::mem::take(&mut self.needs_controller) {
            self.failure = self.failure.take().or(failure);
        }
    }
}

impl Supervisor {
    pub(super) fn begin_stopping(&mut self) -> &mut Stop {
        let needs_controller = self.service.has_served || self.controller_at_work().is_some();
        self.stop.get_or_insert(Stop { deadline: Instant::now() + STOP_DEADLINE, needs_controller, failure: None })
    }

    pub(super) async fn proceed_with_stop(&mut self) {
        if self.stop.as_ref().is_some_and(|stop| stop.needs_controller && !stop.is_overdue()) {
            self.paused_until = Instant::now();
            self.keep_controller().await;
            if let Some(at) = self.controller_at_work()
                && self.children[at].facts.stage == Stage::Serving
            {
                self.children[at].facts.stage = Stage::Stopping;
                self.children[at].tell(&ToController::Stop, &[]).await;
            }
            return;
        }
        for child in &mut self.children {
            if child.is_controller() || child.facts.stage == Stage::Preparing {
                child.kill("was not needed for the stop");
            } else if child.facts.stage == Stage::Serving {
                child.facts.stage = Stage::Leaving;
                child.tell(&ToWorker::Stop, &[]).await;
            }
        }
    }
}
