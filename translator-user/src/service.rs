//! Runs the engine on a thread of its own, so that waiting packets never wait for SIP.
//! Its own protocols are served there too, since waking a second thread costs more than a request does.

use std::{os::fd::AsRawFd, sync::Arc, thread::JoinHandle};

use sip_control::media::BindingId;
use tokio::{
    io::{Interest, unix::AsyncFd},
    runtime,
    sync::{mpsc, oneshot, watch},
};

use crate::{
    Config, Error, Handle, Mode,
    control::{self, Job},
    engine::{self, Engine},
    error::Doing,
    host::Network,
    ng, preflight,
    routing_changes::RoutingChanges,
};

/// Reports that find the queue full are dropped; a silent path is reported again.
const SILENT_QUEUE: usize = 4096;
/// The thread stands in for the kernel's packet path, so a busy host must not starve it.
const NICENESS: i32 = -10;

/// A running translator. Dropping it detaches the programs and removes its TAP device.
pub struct Translator {
    pub handle: Handle,
    /// The host's network, each time after the translator has adapted to it.
    pub network: watch::Receiver<Arc<Network>>,
    /// Watched bindings whose path carries nothing. It closes if the translator fails.
    pub silent_paths: mpsc::Receiver<BindingId>,
    runtime: runtime::Handle,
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
        preflight::kernel()?;
        preflight::privileges()?;
        let (handle, jobs) = Handle::channel();
        let (network_sender, network) = watch::channel(Arc::default());
        let (silent_sender, silent_paths) = mpsc::channel(SILENT_QUEUE);
        let (stop, stopped) = oneshot::channel();
        let channels = Channels { jobs, network: network_sender, silent_paths: silent_sender, stop: stopped };
        let (started_sender, started) = std::sync::mpsc::channel();
        let runtime = runtime::Builder::new_current_thread().enable_all().build().doing("start a runtime")?;
        let spawner = runtime.handle().clone();
        let thread = std::thread::Builder::new().name("translator".into()).spawn(move || {
            // SAFETY: the call takes only integers. On Linux it affects this thread alone, and needs CAP_SYS_NICE.
            unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, NICENESS) };
            let outcome = runtime.block_on(run(config, channels, || drop(started_sender.send(Ok(())))));
            let _ = started_sender.send(outcome);
        });
        let translator = Self {
            handle,
            network,
            silent_paths,
            runtime: spawner,
            stop: Some(stop),
            thread: Some(thread.doing("start a thread")?),
        };
        started.recv().doing("start the translator")?.map(|()| translator)
    }

    /// Serves the control protocol until the translator is dropped.
    pub fn serve_control(&self, listener: std::net::TcpListener) -> Result<(), Error> {
        let _on_own_thread = self.runtime.enter();
        tokio::spawn(control::serve(listener.try_into().doing("serve the control protocol")?, self.handle.clone()));
        Ok(())
    }

    /// Serves the `ng` protocol until the translator is dropped.
    pub fn serve_ng(&self, socket: std::net::UdpSocket, config: ng::Config) -> Result<(), Error> {
        let _on_own_thread = self.runtime.enter();
        tokio::spawn(ng::serve(socket.try_into().doing("serve ng")?, ng::Adapter::new(config, self.handle.clone())));
        Ok(())
    }
}

impl Drop for Translator {
    fn drop(&mut self) {
        self.stop.take();
        self.thread.take().map(JoinHandle::join);
    }
}

async fn run(config: Config, mut channels: Channels, on_started: impl FnOnce()) -> Result<(), Error> {
    let mut changes = Network::watch(matches!(config.mode, Mode::Device { .. })).await?;
    let mut routing = RoutingChanges::watch().doing("watch netlink")?;
    let network = changes.borrow_and_update().clone();
    let (mut engine, logger) = Engine::start(config, network.clone()).await?;
    channels.network.send_replace(network);
    // SAFETY: `engine` keeps the descriptor open, and is dropped after `tap`.
    let tap = unsafe { AsyncFd::register_with_interest(engine.tap.as_raw_fd(), Interest::READABLE) };
    // SAFETY: the logger owns its descriptor, and is never replaced.
    let logger = unsafe { AsyncFd::register_with_interest(logger, Interest::READABLE) };
    let (tap, mut logger) = (tap.doing("watch the TAP device")?, logger.doing("watch the eBPF log")?);
    on_started();

    let mut jobs = Vec::new();
    loop {
        let wait = engine.poll_timeout().map(|deadline| deadline - engine::now());
        // The yield lets the reactor see what has become ready during a long release.
        let timer = async {
            match wait {
                Some(wait) if wait.is_zero() => tokio::task::yield_now().await,
                Some(wait) => tokio::time::sleep(wait).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            _ = &mut channels.stop => return Ok(()),
            1.. = channels.jobs.recv_many(&mut jobs, 64) => {
                for job in jobs.drain(..) {
                    let reply = engine.handle_request(&job.request);
                    job.finish(reply);
                }
            }
            Ok(mut ready) = tap.readable() => {
                if engine.read_tap() {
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
                if let Err(error) = engine.set_network(network.clone()) {
                    tracing::warn!("{error}");
                }
                channels.network.send_replace(network);
            }
            () = routing.next() => {
                if let Err(error) = engine.programs.forget_next_hops() {
                    tracing::warn!("{error}");
                }
            }
            () = timer => {}
        }
        engine.handle_timeout();
        for binding in engine.silent.drain(..) {
            let _ = channels.silent_paths.try_send(binding);
        }
    }
}
