//! Media that answers at once, from sources that a test turns on and off.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use relaymeter::media::{Event, Fault, Media, Order, Report, Setup};
use tokio::sync::mpsc;

#[derive(Clone, Default)]
pub struct FakeMedia(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    down: HashSet<String>,
    relays: HashMap<String, Relay>,
}

struct Relay {
    events: mpsc::UnboundedSender<Event>,
    attempt: u64,
    on_air: bool,
}

impl FakeMedia {
    pub fn set_source(&self, task: &str, up: bool) {
        let mut state = self.0.lock();
        if up {
            state.down.remove(task);
            return;
        }
        state.down.insert(task.to_owned());
        if let Some(relay) = state.relays.get_mut(task).filter(|relay| relay.on_air) {
            relay.answer(false);
        }
    }

    /// The source goes down, at first for this reason.
    pub fn fail(&self, task: &str, reason: &str) {
        let mut state = self.0.lock();
        state.down.insert(task.to_owned());
        let Relay { events, attempt, .. } = &state.relays[task];
        events.send(Event::Failed { attempt: *attempt, fault: Fault::new(reason), silent_for: None }).unwrap();
    }

    pub fn report(&self, task: &str, report: Report) {
        self.0.lock().relays[task].events.send(Event::Report(Box::new(report))).unwrap();
    }

    /// `None` with no connection, or else whether it is on air.
    pub fn connection(&self, task: &str) -> Option<bool> {
        self.0.lock().relays.get(task).filter(|relay| !relay.events.is_closed()).map(|relay| relay.on_air)
    }
}

impl Relay {
    fn answer(&mut self, up: bool) {
        self.on_air = up;
        let (attempt, fault) = (self.attempt, Fault::new("the source is down"));
        let _ = self.events.send(if up {
            Event::OnAir { attempt }
        } else {
            Event::Failed { attempt, fault, silent_for: None }
        });
    }
}

impl Media for FakeMedia {
    fn open(&self, setup: Setup, events: mpsc::UnboundedSender<Event>) -> mpsc::UnboundedSender<Order> {
        let ((orders, mut inbox), shared) = (mpsc::unbounded_channel(), self.0.clone());
        tokio::spawn(async move {
            while let Some(order) = inbox.recv().await {
                let mut state = shared.lock();
                match order {
                    Order::Attempt(attempt) => {
                        let mut relay = Relay { events: events.clone(), attempt, on_air: false };
                        relay.answer(!state.down.contains(&setup.task));
                        state.relays.insert(setup.task.clone(), relay);
                    }
                    Order::WarmUp => _ = events.send(Event::Warm),
                    Order::Stop(answer) => _ = answer.send(Report::default()),
                    _ => {}
                }
            }
        });
        orders
    }
}
