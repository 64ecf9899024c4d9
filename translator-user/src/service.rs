//! Runs the engine on a thread of its own, so that waiting packets never wait for SIP. Its own
//! protocols are served there too, since waking a second thread costs more than a request does.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    thread::JoinHandle,
    time::{Duration, SystemTime},
};

use daemon_support::{
    auth::AccessControl,
    host::Network,
    netlink::RoutingChanges,
    privileges::{self, CapabilitySet},
};
use state_store::Store;
use tokio::{
    io::{Interest, unix::AsyncFd},
    runtime,
    sync::{mpsc, oneshot, watch},
};
use trim_core::media::BindingId;

use crate::{
    Config, Error, Handle, Mode, Options,
    control::{self, Job},
    datapath::{Datapath, LinuxDatapath},
    engine::{Engine, RunningPrograms},
    error::Doing,
    kernel::{Logger, Predecessor, Tap},
    ng, preflight,
};

/// Reports that find the queue full are dropped; a silent path is reported again.
const SILENT_QUEUE: usize = 4096;
/// The thread stands in for the kernel's packet path, so a busy host must not starve it.
const NICENESS: i32 = -10;
/// Most requests that have been carried out and whose replies wait for the disk.
const MAX_UNANSWERED: usize = 4096;
const BINDINGS_STORE: &str = "translator";
const NG_STORE: &str = "ng";

/// A running translator. Without a state directory, dropping it detaches the programs and removes
/// its TAP device.
pub struct Translator {
    /// The way to send it requests.
    pub handle: Handle,
    /// The host's network, each time after the translator has adapted to it.
    pub network: watch::Receiver<Arc<Network>>,
    /// Watched bindings whose path carries nothing. It closes if the translator fails.
    pub silent_paths: mpsc::Receiver<BindingId>,
    runtime: runtime::Handle,
    state_dir: Option<PathBuf>,
    stop: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

struct Channels {
    jobs: mpsc::Receiver<Job>,
    network: watch::Sender<Arc<Network>>,
    silent_paths: mpsc::Sender<BindingId>,
    stop: oneshot::Receiver<()>,
}

impl Translator {
    /// Returns once the programs are attached, in the calling thread's network namespace.
    ///
    /// # Errors
    ///
    /// When the host lacks a privilege, the kernel version, an interface or an address.
    pub fn start(config: Config) -> Result<Self, Error> {
        Self::start_with(config, Options::default())
    }

    /// As [`Self::start`], with further settings.
    ///
    /// # Errors
    ///
    /// As there.
    pub fn start_with(config: Config, options: Options) -> Result<Self, Error> {
        preflight::kernel()?;
        preflight::privileges()?;
        let state_dir = config.state_dir.clone();
        state_dir.iter().try_for_each(|_| preflight::privilege_to_take_over())?;
        let (handle, jobs) = Handle::channel();
        let (network_sender, network) = watch::channel(Arc::default());
        let (silent_sender, silent_paths) = mpsc::channel(SILENT_QUEUE);
        let (stop, stopped) = oneshot::channel();
        let channels =
            Channels { jobs, network: network_sender, silent_paths: silent_sender, stop: stopped };
        let (started_sender, started) = std::sync::mpsc::channel();
        let runtime =
            runtime::Builder::new_current_thread().enable_all().build().doing("start a runtime")?;
        let spawner = runtime.handle().clone();
        let thread = std::thread::Builder::new().name("translator".into()).spawn(move || {
            // SAFETY: the call takes only integers. On Linux it affects this thread alone, and
            // needs CAP_SYS_NICE.
            unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, NICENESS) };
            let outcome = runtime
                .block_on(run(config, options, channels, || drop(started_sender.send(Ok(())))));
            let _ = started_sender.send(outcome);
        });
        let translator = Self {
            handle,
            network,
            silent_paths,
            runtime: spawner,
            state_dir,
            stop: Some(stop),
            thread: Some(thread.doing("start a thread")?),
        };
        started.recv().doing("start the translator")?.map(|()| translator)
    }

    /// Serves the control protocol until the translator is dropped.
    pub fn serve_control(&self, listener: std::net::TcpListener) -> Result<(), Error> {
        self.serve_control_behind(AccessControl::default(), listener)
    }

    /// As [`Self::serve_control`], for the clients that `access` admits.
    pub fn serve_control_behind(
        &self,
        access: AccessControl,
        listener: std::net::TcpListener,
    ) -> Result<(), Error> {
        let _on_own_thread = self.runtime.enter();
        let listener = listener.try_into().doing("serve the control protocol")?;
        tokio::spawn(control::serve_behind(access, listener, self.handle.clone()));
        Ok(())
    }

    /// Serves the `ng` protocol until the translator is dropped.
    pub fn serve_ng(&self, socket: std::net::UdpSocket, config: ng::Config) -> Result<(), Error> {
        self.serve_ng_with(socket, config, ng::Options::default())
    }

    /// As [`Self::serve_ng`], with other than the default options.
    pub fn serve_ng_with(
        &self,
        socket: std::net::UdpSocket,
        config: ng::Config,
        options: ng::Options,
    ) -> Result<(), Error> {
        let _on_own_thread = self.runtime.enter();
        let mut adapter = ng::Adapter::new(config, self.handle.clone());
        adapter.set_options(options);
        if let Some(folder) = &self.state_dir {
            adapter.keep_in(Store::open(folder, NG_STORE)?)?;
        }
        tokio::spawn(ng::serve(socket.try_into().doing("serve ng")?, adapter));
        Ok(())
    }
}

impl Drop for Translator {
    fn drop(&mut self) {
        self.stop.take();
        self.thread.take().map(JoinHandle::join);
    }
}

/// Removes the programs, the TAP device and the bindings that a translator with this state
/// directory has left. Returns whether there was anything.
///
/// # Errors
///
/// When that translator still runs, or this process may not detach programs.
pub async fn reset(state_dir: &Path) -> Result<bool, Error> {
    let network = Network::read().await?;
    let tap = Tap::name_for(state_dir);
    network.link(&tap).iter().try_for_each(|_| preflight::privilege_to_take_over())?;
    let had_files = Store::remove(state_dir, BINDINGS_STORE)? | Store::remove(state_dir, NG_STORE)?;
    Ok(leave_kernel(&network, &tap)? | had_files)
}

fn leave_kernel(network: &Network, tap: &str) -> Result<bool, Error> {
    if network.link(tap).is_none() {
        return Ok(false);
    }
    // It opens only if no daemon has it.
    let device = Tap::open(tap)?;
    Predecessor::find(network, tap)?.retire()?;
    device.set_persistent(false).map(|()| true)
}

/// A first start that fails leaves nothing in the kernel. A later one leaves what carries the
/// calls.
async fn start_engine(
    config: Config,
    options: Options,
    network: Arc<Network>,
) -> Result<(Engine<LinuxDatapath>, Logger), Error> {
    let store = config
        .state_dir
        .as_deref()
        .map(|folder| Store::open(folder, BINDINGS_STORE))
        .transpose()?;
    let new_tap =
        config.state_dir.as_deref().map(Tap::name_for).filter(|name| network.link(name).is_none());
    let started = load_and_attach(config, options, store, network).await;
    if let Some(tap) = new_tap.filter(|_| started.is_err()) {
        leave_kernel(&Network::read().await?, &tap)?;
    }
    started
}

async fn load_and_attach(
    config: Config,
    options: Options,
    store: Option<Store>,
    network: Arc<Network>,
) -> Result<(Engine<LinuxDatapath>, Logger), Error> {
    let (datapath, logger) = LinuxDatapath::load(config.clone(), network).await?;
    let running = datapath.predecessor().map(|old| RunningPrograms { slots: old.slots() });
    let started = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
    let mut engine = Engine::new(datapath, &config, options, store, started);
    engine.take_over(running, LinuxDatapath::attach)?;
    Ok((engine, logger))
}

fn time_to_next_timer(engine: &Engine<LinuxDatapath>) -> Duration {
    let of_datapath = engine.datapath().poll_timeout();
    let due = engine.poll_timeout().map_or(of_datapath, |own| own.min(of_datapath));
    due - engine.datapath().now()
}

/// The yield lets the reactor see what has become ready during a long release.
async fn sleep_or_yield(time: Duration) {
    if time.is_zero() {
        tokio::task::yield_now().await;
    } else {
        tokio::time::sleep(time).await;
    }
}

/// Never ends on a kernel without IPsec.
async fn policy_change(policies: &mut Option<RoutingChanges>) {
    match policies {
        Some(policies) => policies.next_batch().await,
        None => std::future::pending().await,
    }
}

async fn run(
    config: Config,
    options: Options,
    mut channels: Channels,
    on_started: impl FnOnce(),
) -> Result<(), Error> {
    let mut changes = Network::watch(matches!(config.mode, Mode::Device { .. })).await?;
    let mut routing = RoutingChanges::watch().doing("watch netlink")?;
    let mut interfaces = RoutingChanges::watch_interfaces().doing("watch netlink")?;
    let mut policies = RoutingChanges::watch_policies().doing("watch the host's IPsec policies")?;
    let network = changes.borrow_and_update().clone();
    let (mut engine, logger) = start_engine(config, options, network.clone()).await?;
    channels.network.send_replace(network);
    // SAFETY: `engine` keeps the descriptor open, and is dropped after `tap`.
    let tap = unsafe {
        AsyncFd::register_with_interest(engine.datapath().tap_descriptor(), Interest::READABLE)
    };
    // SAFETY: as for `tap`.
    let sockets = unsafe {
        AsyncFd::register_with_interest(engine.datapath().sockets_descriptor(), Interest::READABLE)
    };
    let sockets = sockets.doing("watch sockets")?;
    // SAFETY: the logger owns its descriptor, and is never replaced.
    let logger = unsafe { AsyncFd::register_with_interest(logger, Interest::READABLE) };
    let tap = tap.doing("watch the TAP device")?;
    let mut logger = logger.doing("watch the eBPF log")?;
    // For attaching to an interface that is made anew.
    privileges::keep_only(CapabilitySet::NET_ADMIN | CapabilitySet::BPF);
    on_started();

    let mut jobs = Vec::<Job>::new();
    let mut replies = Vec::new();
    loop {
        let wait = time_to_next_timer(&engine);
        tokio::select! {
            _ = &mut channels.stop => {
                engine.commit();
                return Ok(());
            }
            1.. = channels.jobs.recv_many(&mut jobs, 64), if jobs.len() < MAX_UNANSWERED => {
                let new_jobs = &jobs[replies.len()..];
                replies.extend(new_jobs.iter().map(|job| engine.handle_request(&job.request)));
            }
            Ok(mut ready) = tap.readable() => {
                if engine.read_frames() {
                    ready.clear_ready();
                } else {
                    tokio::task::yield_now().await;
                }
            }
            Ok(mut ready) = logger.readable_mut() => {
                ready.get_inner_mut().flush();
                ready.clear_ready();
            }
            Ok(()) = changes.changed() => {
                let network = changes.borrow_and_update().clone();
                if let Err(error) = engine.datapath_mut().set_network(network.clone()) {
                    tracing::warn!("{error}");
                }
                engine.refresh_exits();
                channels.network.send_replace(network);
            }
            Ok(mut ready) = sockets.readable() => {
                if engine.datapath_mut().read_sockets() {
                    ready.clear_ready();
                } else {
                    tokio::task::yield_now().await;
                }
            }
            () = routing.next() => engine.datapath_mut().handle_routing_change(),
            () = interfaces.next_batch() => engine.datapath_mut().handle_interface_change(),
            () = policy_change(&mut policies) => engine.datapath_mut().handle_policy_change(),
            () = sleep_or_yield(wait) => {}
        }
        if engine.commit_if_urgent() {
            jobs.drain(..).zip(replies.drain(..)).for_each(|(job, reply)| job.finish(reply));
        }
        engine.datapath_mut().handle_timeout();
        engine.handle_timeout();
        for binding in engine.take_silent_paths() {
            let _ = channels.silent_paths.try_send(binding);
        }
    }
}
