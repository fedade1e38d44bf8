//! `serve` itself. It holds the listening sockets, and starts, watches and reloads the other processes.
//!
//! It has one thread and one loop. After each event, [`Supervisor::proceed`] does whatever is then due.

mod child;
mod exec;
mod generation;
mod hearing;
mod reload;
mod signals;
mod stop;

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::task::Poll;
use std::time::Duration;

use nix::sys::signal::Signal;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde::{Deserialize, Serialize};
use tokio::net::UnixListener;
use tokio::time::{Instant, MissedTickBehavior};

pub use exec::resume;

use super::channel::ReceiveError;
use super::messages::{FromChild, ToController, ToWorker};
use super::setup::{Invocation, Setup};
use super::{ALIVE_INTERVAL, control, logging};
use crate::config::data_dir::create_private_dir;
use crate::node::pool::Kind;
use crate::store::Store;
use crate::time::Timestamp;
use child::{Child, Role, Stage};
use generation::Generation;
use reload::{Asker, Reloads};
use signals::Signals;
use stop::Stop;

/// After a child could not start, the next try waits this long.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

struct Supervisor {
    service: Service,
    lock: Option<File>,
    control: Option<UnixListener>,
    current: Generation,
    children: Vec<Child>,
    reloads: Reloads,
    paused_until: Instant,
    stop: Option<Stop>,
}

/// What stays the same, or goes on, through every reload.
#[derive(Clone, Serialize, Deserialize)]
struct Service {
    path: PathBuf,
    invocation: Invocation,
    boot: String,
    clock_origin: Option<Timestamp>,
    has_served: bool,
    generations: u32,
}

type Heard = Result<(FromChild, Vec<OwnedFd>), ReceiveError>;

pub fn run(invocation: Invocation) -> anyhow::Result<()> {
    Signals::hold()?;
    let config = invocation.config()?;
    logging::start(&config)?;
    // The usual soft limit of 1,024 files is a few hundred relays.
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    // A dead worker's codecs are then waited for here, even where the first process would not.
    let _ = rustix::process::set_child_subreaper(Some(rustix::process::getpid()));
    create_private_dir(&config.data_dir)?;
    let lock = Store::lock(config.database_url().expose())?;
    let control = control::listen(&config.data_dir)
        .inspect_err(
            |cause| tracing::warn!(%cause, "`relaymeter reload` cannot reach this service; send it SIGHUP instead"),
        )
        .ok();
    let (path, boot) = (generation::service_path()?, crate::random::id("boot"));
    let service = Service { path, invocation, boot, clock_origin: None, has_served: false, generations: 1 };
    let current = Generation::first(Setup::first(config)?)?;
    block_on(async { Supervisor::new(service, lock, control, current, Vec::new())?.supervise().await })
}

fn block_on(work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

impl Supervisor {
    fn new(
        service: Service,
        lock: Option<File>,
        control: Option<std::os::unix::net::UnixListener>,
        current: Generation,
        children: Vec<Child>,
    ) -> std::io::Result<Self> {
        let control =
            control.map(|listener| listener.set_nonblocking(true).and_then(|()| UnixListener::from_std(listener)));
        let (control, reloads, paused_until) = (control.transpose()?, Reloads::default(), Instant::now());
        Ok(Self { service, lock, control, current, children, reloads, paused_until, stop: None })
    }

    async fn supervise(mut self) -> anyhow::Result<()> {
        let (signals, mut checks) = (Signals::open()?, tokio::time::interval(ALIVE_INTERVAL));
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            self.proceed().await;
            if let Some(stop) = self.stop.take_if(|_| self.children.is_empty()) {
                return stop.outcome();
            }
            tokio::select! {
                // A child's last words come before its end.
                biased;
                (at, heard) = next_from(&mut self.children) => self.hear(at, heard).await,
                signal = signals.next() => match signal? {
                    Signal::SIGCHLD => self.reap().await,
                    Signal::SIGHUP => self.reloads.ask(Asker::Signal),
                    _ => _ = self.begin_stopping(),
                },
                Some(socket) = next_asker(self.control.as_ref()) => self.reloads.ask(Asker::of(socket)),
                _ = checks.tick() => self.check_children(),
            }
        }
    }

    async fn proceed(&mut self) {
        self.proceed_with_reload().await;
        if self.stop.is_some() {
            return self.proceed_with_stop().await;
        }
        self.keep_controller().await;
        self.keep_workers().await;
    }

    async fn keep_controller(&mut self) {
        if self.reloads.is_taking_over() {
            return;
        }
        match self.controller_of(self.current.number).map(|at| (at, self.children[at].facts.stage)) {
            None if Instant::now() >= self.paused_until => {
                let prepare = ToController::Prepare(self.current.setup.clone());
                self.start(Role::Controller, &prepare).await;
            }
            // At the first start it waits for the workers, so that the service is whole once it answers.
            Some((at, Stage::Prepared)) if self.service.has_served || self.has_workers(&self.current) => {
                self.let_serve(at).await
            }
            _ => {}
        }
    }

    /// The first workers wait for the first controller, which has then checked what they need.
    async fn keep_workers(&mut self) {
        let is_checked =
            self.service.has_served || self.children.iter().any(|child| child.facts.stage > Stage::Preparing);
        while is_checked
            && Instant::now() >= self.paused_until
            && self.workers_of(self.current.number).count() < self.current.setup.workers as usize
        {
            self.start(Role::Worker, &ToWorker::Prepare(self.current.setup.for_workers.clone())).await;
        }
    }

    async fn start(&mut self, role: Role, prepare: &impl Serialize) {
        match Child::start(&self.current.binary_path(), role, self.current.number) {
            Ok(child) => self.children.push_mut(child).tell(prepare, &[]).await,
            Err(cause) => self.note_failed_start(role, format!("cannot start a {}: {cause}", role.name())),
        }
    }

    fn note_failed_start(&mut self, role: Role, cause: String) {
        self.paused_until = Instant::now() + RETRY_PAUSE;
        match &mut self.stop {
            Some(stop) if role == Role::Controller => stop.note_controllers_end(Some(cause)),
            Some(_) => {}
            None if self.service.has_served => {
                tracing::error!(cause, "the {} did not start, and will be tried again", role.name())
            }
            None => self.begin_stopping().failure = Some(cause),
        }
    }

    fn controller_of(&self, generation: u32) -> Option<usize> {
        let is_it = |child: &Child| child.facts.generation == generation && child.facts.stage < Stage::Leaving;
        self.children.iter().position(|child| child.is_controller() && is_it(child))
    }

    /// The one that has the workers and the listeners.
    fn controller_at_work(&self) -> Option<usize> {
        let is_at_work = |child: &Child| (Stage::Starting..Stage::Leaving).contains(&child.facts.stage);
        self.children.iter().position(|child| child.is_controller() && is_at_work(child))
    }

    /// Those that take ordinary tasks, or will.
    fn workers_of(&self, generation: u32) -> impl Iterator<Item = &Child> {
        self.children
            .iter()
            .filter(move |child| child.facts.role == Role::Worker && child.facts.generation == generation)
    }

    fn has_workers(&self, generation: &Generation) -> bool {
        let ready = self.workers_of(generation.number).filter(|worker| worker.facts.stage == Stage::Serving);
        ready.count() >= generation.setup.workers as usize
    }

    async fn let_serve(&mut self, controller: usize) {
        self.children[controller].facts.stage = Stage::Starting;
        for worker in 0..self.children.len() {
            self.introduce(worker).await;
        }
        let Service { boot, clock_origin, has_served, .. } = self.service.clone();
        let child = &mut self.children[controller];
        let generation = self.reloads.generation(child.facts.generation).unwrap_or(&self.current);
        let (is_first, begins_hold) = (!has_served, !has_served && self.service.invocation.hold);
        let ports = generation.setup.ports().into_iter().map(|(port, _)| port).collect();
        let serve = ToController::Serve { boot, clock_origin, is_first, begins_hold, ports };
        child.tell(&serve, &generation.listeners()).await;
    }

    /// Gives a worker that is ready and the controller a line to each other.
    async fn introduce(&mut self, at: usize) {
        let worker = self.children[at].facts.clone();
        let Some(controller) = self.controller_at_work() else { return };
        let generation = self.children[controller].facts.generation;
        if worker.role == Role::Controller || worker.stage != Stage::Serving || worker.generation > generation {
            return;
        }
        let Ok((one_end, other_end)) = UnixStream::pair() else {
            return self.children[at].kill("could not be given a line to the controller");
        };
        let kind = Kind { outdated: worker.generation < generation, isolated: worker.role == Role::IsolatedWorker };
        self.children[at].tell(&ToWorker::Controller, &[one_end.as_fd()]).await;
        self.children[controller].tell(&ToController::Worker { pid: worker.pid, kind }, &[other_end.as_fd()]).await;
    }
}

async fn next_from(children: &mut [Child]) -> (usize, Heard) {
    std::future::poll_fn(|context| {
        let mut polled = children
            .iter_mut()
            .enumerate()
            .filter_map(|(at, child)| Some((at, child.receiver.as_mut()?.poll_receive(context))));
        polled
            .find_map(|(at, heard)| if let Poll::Ready(heard) = heard { Some((at, heard)) } else { None })
            .map_or(Poll::Pending, Poll::Ready)
    })
    .await
}

async fn next_asker(control: Option<&UnixListener>) -> Option<UnixStream> {
    control?.accept().await.and_then(|(socket, _)| socket.into_std()).ok()
}
