//! Keeping what rarely happens out of a loop that wakes for every frame.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

/// Polls channels and timers only after they have asked for it. With many relays, their state has left the CPU's
/// cache between two frames, so asking each in vain costs about as much as the frame does.
pub struct LazyPoll(Arc<WakeFlag>, Waker);

struct WakeFlag {
    woken: AtomicBool,
    task: Waker,
}

impl Wake for WakeFlag {
    fn wake(self: Arc<Self>) {
        self.woken.store(true, Ordering::Release);
        self.task.wake_by_ref();
    }
}

impl LazyPoll {
    /// For use on the task that makes it.
    pub async fn new() -> Self {
        let task = std::future::poll_fn(|context| Poll::Ready(context.waker().clone())).await;
        let flag = Arc::new(WakeFlag { woken: AtomicBool::new(true), task });
        Self(flag.clone(), flag.into())
    }

    /// For after a change to what is polled, such as a timer that has been moved.
    pub fn wake(&self) {
        self.0.woken.store(true, Ordering::Release);
    }

    /// `poll` must ask the same things every time, and those must keep its waker. Safe to cancel.
    pub fn next<T>(&self, mut poll: impl FnMut(&mut Context) -> Poll<T>) -> impl Future<Output = T> {
        std::future::poll_fn(move |_| {
            let woken = &self.0.woken;
            if !woken.load(Ordering::Acquire) || !woken.swap(false, Ordering::AcqRel) {
                return Poll::Pending;
            }
            let polled = poll(&mut Context::from_waker(&self.1));
            // Whatever was ready may have more, and has not kept the waker.
            woken.fetch_or(polled.is_ready(), Ordering::Release);
            polled
        })
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_quiet_channel_is_polled_once_and_none_of_its_messages_is_missed() {
        let (lazy, (sender, mut messages)) = (LazyPoll::new().await, tokio::sync::mpsc::unbounded_channel());
        let mut polls = 0;
        let mut next = || {
            let poll = |context: &mut Context| {
                polls += 1;
                messages.poll_recv(context)
            };
            lazy.next(poll).now_or_never().flatten()
        };
        assert_eq!([next(), next(), next()], [None; 3]);
        [1, 2].into_iter().for_each(|message| sender.send(message).unwrap());
        assert_eq!([next(), next(), next(), next()], [Some(1), Some(2), None, None]);
        assert_eq!(polls, 4);
    }
}
