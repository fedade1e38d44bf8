//! Reading a live stream in rounds. A system call and a cold cache cost more than a frame does, so a socket is read
//! once for several frames, at the same moments as all the others.

use std::io::{self, Read, Write};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep};

/// A busy thread of relays wakes this often, and no more.
pub(crate) const STEP: Duration = Duration::from_millis(15);
/// With the work itself, this keeps the delay under 50 ms.
const ROUND: Duration = STEP.saturating_mul(3);
/// For a stream that is seconds behind by nature. It leaves the pacer room to make up for a late timer.
const LONG_ROUND: Duration = ROUND.saturating_mul(5);
/// Timers are coarse, and one that was not quite due at its step would wait for the next.
const TIMER_LEAD: Duration = Duration::from_millis(2);
/// More than any greeting, whose every exchange would otherwise take a round.
const GREETING_BYTES: usize = 32 << 10;

/// Whether a relay's frames may wait for a round. Clones share it, so an edit reaches open connections.
#[derive(Clone, Default)]
pub(crate) struct Batching(Arc<AtomicBool>);

impl Batching {
    pub fn set(&self, is_on: bool) {
        self.0.store(is_on, Ordering::Relaxed);
    }

    pub fn is_on(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    /// When to do what is due at this time.
    pub fn time_for(&self, due: Instant) -> Instant {
        if self.is_on() { round_after(ROUND, due) } else { due }
    }

    /// As [`Batching::time_for`], for what may wait up to a quarter of a second.
    pub fn later_time_for(&self, due: Instant) -> Instant {
        if self.is_on() { round_after(LONG_ROUND, due) } else { due }
    }
}

fn round_after(round: Duration, due: Instant) -> Instant {
    next_multiple(round, due + TIMER_LEAD) - TIMER_LEAD
}

/// A timer for work that is done in every round.
pub(crate) struct Rounds(Pin<Box<Sleep>>);

impl Default for Rounds {
    fn default() -> Self {
        Self(Box::pin(tokio::time::sleep(Duration::ZERO)))
    }
}

impl Rounds {
    /// Safe to cancel.
    pub async fn next(&mut self) {
        self.0.as_mut().await;
        self.0.as_mut().reset(round_after(ROUND, Instant::now()));
    }
}

/// Of the period, counted from one moment for the whole process.
pub(crate) fn next_multiple(period: Duration, after: Instant) -> Instant {
    static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
    let past = after.saturating_duration_since(*ORIGIN).as_nanos() % period.as_nanos();
    after + (period - Duration::from_nanos(past as u64))
}

/// A source's socket, which leaves the runtime's watch once media flows.
pub(super) struct InRounds {
    socket: Socket,
    batching: Batching,
    read_bytes: usize,
    /// Whether the last read took all that there was.
    is_drained: bool,
    next_round: Pin<Box<Sleep>>,
}

enum Socket {
    Watched(TcpStream),
    Unwatched(std::net::TcpStream),
    /// The system refused a change between those.
    Lost,
}

impl InRounds {
    pub fn new(socket: TcpStream, batching: Batching) -> Self {
        let next_round = Box::pin(tokio::time::sleep(Duration::ZERO));
        Self { socket: Socket::Watched(socket), batching, read_bytes: 0, is_drained: false, next_round }
    }

    fn watched(&mut self) -> io::Result<Pin<&mut TcpStream>> {
        self.socket = match std::mem::replace(&mut self.socket, Socket::Lost) {
            Socket::Unwatched(socket) => Socket::Watched(TcpStream::from_std(socket)?),
            other => other,
        };
        let Socket::Watched(socket) = &mut self.socket else { return Err(io::ErrorKind::NotConnected.into()) };
        Ok(Pin::new(socket))
    }

    fn unwatched(&mut self) -> io::Result<&std::net::TcpStream> {
        self.socket = match std::mem::replace(&mut self.socket, Socket::Lost) {
            Socket::Watched(socket) => Socket::Unwatched(socket.into_std()?),
            other => other,
        };
        let Socket::Unwatched(socket) = &self.socket else { return Err(io::ErrorKind::NotConnected.into()) };
        Ok(socket)
    }

    fn await_round(&mut self) {
        self.is_drained = true;
        self.next_round.as_mut().reset(self.batching.time_for(Instant::now()));
    }
}

impl AsyncRead for InRounds {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        if self.read_bytes < GREETING_BYTES || !self.batching.is_on() {
            let before = buffer.filled().len();
            ready!(self.watched()?.poll_read(context, buffer))?;
            self.read_bytes = self.read_bytes.saturating_add(buffer.filled().len() - before);
            return Poll::Ready(Ok(()));
        }
        loop {
            if self.is_drained {
                ready!(self.next_round.as_mut().poll(context));
                self.is_drained = false;
            }
            // A source that never runs dry must not keep the thread to itself.
            let turn = ready!(tokio::task::coop::poll_proceed(context));
            match self.unwatched()?.read(buffer.initialize_unfilled()) {
                Ok(count) => {
                    turn.made_progress();
                    buffer.advance(count);
                    if buffer.remaining() > 0 {
                        self.await_round();
                    }
                    return Poll::Ready(Ok(()));
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.await_round(),
                Err(error) => return Poll::Ready(Err(error)),
            }
        }
    }
}

impl AsyncWrite for InRounds {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if let Socket::Unwatched(socket) = &mut self.socket {
            match socket.write(bytes) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                written => return Poll::Ready(written),
            }
        }
        self.watched()?.poll_write(context, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.watched()?.poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[test]
    fn nothing_is_done_early_or_over_a_round_late_and_all_of_a_round_at_once() {
        let (batching, start) = (Batching::default(), next_multiple(ROUND, Instant::now()));
        assert_eq!(batching.time_for(start), start);
        batching.set(true);
        let dues = (0..450).map(|ms| start + Duration::from_millis(ms));
        let mut times = Vec::from_iter(dues.clone().map(|due| batching.time_for(due)));
        assert!(dues.zip(&times).all(|(due, time)| (due..=due + ROUND).contains(time)));
        times.dedup();
        assert_eq!(times.len(), 11);
    }

    #[test]
    fn a_long_round_ends_with_a_usual_one() {
        let (batching, start) = (Batching::default(), Instant::now());
        assert_eq!(batching.later_time_for(start), start);
        batching.set(true);
        for due in (0..450).map(|ms| start + Duration::from_millis(ms)) {
            let time = batching.later_time_for(due);
            assert!(time >= due && time - due < Duration::from_millis(250));
            assert_eq!(batching.time_for(time - STEP), time);
        }
    }

    #[tokio::test]
    async fn bytes_pass_both_ways_whole_while_batching_comes_and_goes() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (near, batching) = (TcpStream::connect(listener.local_addr().unwrap()).await.unwrap(), Batching::default());
        let (mut socket, (mut far, _)) = (InRounds::new(near, batching.clone()), listener.accept().await.unwrap());
        tokio::spawn(async move {
            let (mut from, mut to) = far.split();
            tokio::io::copy(&mut from, &mut to).await
        });
        for (turn, is_on) in [true, true, false, true].into_iter().enumerate() {
            batching.set(is_on);
            let (sent, mut got) = (Vec::from_iter((0..50_000).map(|at| (at % 251 + turn) as u8)), vec![0; 50_000]);
            socket.write_all(&sent).await.unwrap();
            socket.read_exact(&mut got).await.unwrap();
            assert!(got == sent && (turn == 0 || matches!(socket.socket, Socket::Unwatched(_)) == is_on));
        }
        socket.shutdown().await.unwrap();
        assert_eq!(socket.read(&mut [0; 8]).await.unwrap(), 0);
    }
}
