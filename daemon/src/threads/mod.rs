//! Threads that each own one part of the daemon, and the way to ask them things.

pub(crate) mod balancer;
pub(crate) mod input;
pub(crate) mod rib;
pub(crate) mod standby;

use anyhow::{Context, anyhow};
use steadyd_kernel::cores::ThreadId;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::{mpsc, oneshot};

/// Something to do with a thread's state, between two pieces of its own work.
pub(crate) type Closure<T> = Box<dyn FnOnce(&mut T) + Send>;

pub(crate) struct Remote<T>(mpsc::Sender<Closure<T>>);

impl<T> Clone for Remote<T> {
    fn clone(&self) -> Self {
        Remote(self.0.clone())
    }
}

impl<T> Remote<T> {
    pub(crate) fn new() -> (Remote<T>, mpsc::Receiver<Closure<T>>) {
        let (sender, receiver) = mpsc::channel(8);
        (Remote(sender), receiver)
    }

    pub(crate) async fn ask<R: Send + 'static>(
        &self,
        closure: impl FnOnce(&mut T) -> R + Send + 'static,
    ) -> anyhow::Result<R> {
        let (reply, answer) = oneshot::channel();
        let gone = || anyhow!("the daemon is stopping");
        self.0
            .send(Box::new(move |state| drop(reply.send(closure(state)))))
            .await
            .map_err(|_| gone())?;
        answer.await.map_err(|_| gone())
    }

    /// Completes if the thread has ended.
    pub(crate) async fn ended(&self) {
        self.0.closed().await;
    }
}

pub(crate) fn runtime() -> anyhow::Result<Runtime> {
    Builder::new_current_thread().enable_all().build().context("cannot start an event loop")
}

/// Starts a thread with an event loop of its own, which runs for as long as the process.
pub(crate) fn spawn(name: &str) -> anyhow::Result<Handle> {
    let runtime = runtime()?;
    let handle = runtime.handle().clone();
    let thread = std::thread::Builder::new().name(name.into());
    thread
        .spawn(move || runtime.block_on(std::future::pending::<()>()))
        .context("cannot start a thread")?;
    Ok(handle)
}

/// The thread that runs an event loop.
pub(crate) async fn id_of(event_loop: &Handle) -> anyhow::Result<ThreadId> {
    Ok(event_loop.spawn(async { ThreadId::current() }).await?)
}
