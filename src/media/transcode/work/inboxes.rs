//! Handing the decoder's work to each encoder, so that a slow one costs only its own pictures.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// Raw pictures are large, so few wait.
const MAX_PICTURES: usize = 8;
/// Sound is small, and only an encoder that has hung gathers this much.
const MAX_ITEMS: usize = 4096;
/// How long a burst, such as the first group of pictures, may keep the faster encoders waiting.
const MAX_PATIENCE: Duration = Duration::from_secs(2);
/// They may be kept waiting for this share of the time that the pictures last. Any less than all keeps them live.
const PATIENCE_SHARE: f64 = 0.8;

#[derive(Clone, Debug, PartialEq)]
pub enum Work<P, O> {
    Picture(P),
    /// Pictures were dropped here. Filling the hole with copies would only put the encoder further behind.
    Gap,
    Other(O),
}

/// `P` is a picture, and `O` is whatever else an encoder must get in order with them.
pub struct Inboxes<P, O> {
    state: Mutex<State<P, O>>,
    changed: Condvar,
    dropped_pictures: AtomicU64,
}

struct State<P, O> {
    inboxes: Vec<Inbox<P, O>>,
    opened: u64,
    patience: Duration,
    is_closed: bool,
}

struct Inbox<P, O> {
    number: u64,
    wants_pictures: bool,
    work: VecDeque<Work<P, O>>,
    pictures: usize,
    /// Once it has overflowed it gets no picture until it is empty, so that its gaps are few.
    is_skipping: bool,
}

/// One encoder's end. Dropping it closes the inbox.
pub struct Receiver<P, O> {
    number: u64,
    all: Arc<Inboxes<P, O>>,
}

impl<P: Clone, O: Clone> Inboxes<P, O> {
    pub fn new() -> Arc<Self> {
        let state = State { inboxes: Vec::new(), opened: 0, patience: MAX_PATIENCE, is_closed: false };
        Arc::new(Self { state: Mutex::new(state), changed: Condvar::new(), dropped_pictures: AtomicU64::new(0) })
    }

    pub fn open(self: &Arc<Self>, wants_pictures: bool) -> Receiver<P, O> {
        let mut state = self.state.lock();
        state.opened += 1;
        let number = state.opened;
        state.inboxes.push(Inbox { number, wants_pictures, work: VecDeque::new(), pictures: 0, is_skipping: false });
        Receiver { number, all: self.clone() }
    }

    pub fn any_wants_pictures(&self) -> bool {
        self.state.lock().inboxes.iter().any(|inbox| inbox.wants_pictures)
    }

    /// Waits for a full inbox, for long only if that keeps no other encoder idle.
    pub fn send_picture(&self, picture: &P, lasts: Duration) {
        let mut state = self.state.lock();
        state.patience = (state.patience + lasts.mul_f64(PATIENCE_SHARE)).min(MAX_PATIENCE);
        while state.inboxes.iter().any(|inbox| inbox.pictures >= MAX_PICTURES && !inbox.is_skipping) {
            if state.inboxes.iter().all(|inbox| !inbox.work.is_empty()) {
                self.changed.wait(&mut state);
            } else if state.patience.is_zero() {
                break;
            } else {
                let (since, patience) = (Instant::now(), state.patience);
                self.changed.wait_for(&mut state, patience);
                state.patience = patience.saturating_sub(since.elapsed());
            }
        }
        for inbox in state.inboxes.iter_mut().filter(|inbox| inbox.wants_pictures) {
            if inbox.is_skipping && inbox.pictures == 0 {
                inbox.is_skipping = false;
                inbox.work.push_back(Work::Gap);
            }
            inbox.is_skipping |= inbox.pictures >= MAX_PICTURES;
            if inbox.is_skipping {
                self.dropped_pictures.fetch_add(1, Ordering::Relaxed);
            } else {
                inbox.pictures += 1;
                inbox.work.push_back(Work::Picture(picture.clone()));
            }
        }
        self.changed.notify_all();
    }

    /// With `about_pictures`, only to those that take pictures.
    pub fn send_other(&self, other: &O, about_pictures: bool) {
        for inbox in &mut self.state.lock().inboxes {
            if (inbox.wants_pictures || !about_pictures) && inbox.work.len() < MAX_ITEMS {
                inbox.work.push_back(Work::Other(other.clone()));
            }
        }
        self.changed.notify_all();
    }

    /// Encoders end once they have worked off what they hold.
    pub fn close(&self) {
        self.state.lock().is_closed = true;
        self.changed.notify_all();
    }

    /// Since the last call.
    pub fn take_dropped(&self) -> u64 {
        self.dropped_pictures.swap(0, Ordering::Relaxed)
    }
}

impl<P, O> Iterator for Receiver<P, O> {
    type Item = Work<P, O>;

    fn next(&mut self) -> Option<Work<P, O>> {
        let mut state = self.all.state.lock();
        loop {
            let inbox = state.inboxes.iter_mut().find(|inbox| inbox.number == self.number)?;
            if let Some(work) = inbox.work.pop_front() {
                inbox.pictures -= usize::from(matches!(work, Work::Picture(_)));
                self.all.changed.notify_all();
                return Some(work);
            }
            if state.is_closed {
                return None;
            }
            self.all.changed.wait(&mut state);
        }
    }
}

impl<P, O> Drop for Receiver<P, O> {
    fn drop(&mut self) {
        self.all.state.lock().inboxes.retain(|inbox| inbox.number != self.number);
        self.all.changed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pictures(numbers: std::ops::Range<u32>) -> Vec<Work<u32, ()>> {
        numbers.map(Work::Picture).collect()
    }

    #[test]
    fn an_encoder_that_has_stalled_costs_the_others_no_picture() {
        let inboxes = Inboxes::<u32, ()>::new();
        let (mut stalled, quick) = (inboxes.open(true), inboxes.open(true));
        let quick = std::thread::spawn(|| quick.collect::<Vec<_>>());
        (0..100).for_each(|number| inboxes.send_picture(&number, Duration::from_millis(40)));
        assert_eq!(stalled.by_ref().take(8).collect::<Vec<_>>(), pictures(0..8));
        inboxes.send_picture(&100, Duration::from_millis(40));
        inboxes.close();
        assert_eq!(quick.join().unwrap(), pictures(0..101));
        assert_eq!((stalled.collect(), inboxes.take_dropped()), (vec![Work::Gap, Work::Picture(100)], 92));
    }

    #[test]
    fn a_lone_encoder_is_waited_for() {
        let inboxes = Inboxes::<u32, ()>::new();
        let lone = inboxes.open(true);
        let lone = std::thread::spawn(|| lone.collect::<Vec<_>>());
        (0..1000).for_each(|number| inboxes.send_picture(&number, Duration::ZERO));
        inboxes.close();
        assert_eq!(lone.join().unwrap(), pictures(0..1000));
    }
}
