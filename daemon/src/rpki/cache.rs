//! The connection to one cache.

use super::source::Source;
use anyhow::{Context, bail};
use socket2::{SockRef, TcpKeepalive};
use std::time::{Duration, Instant};
use steadyd_kernel::sys::sleep_until;
use steadyd_proto::rtr::{Answer, Client, Fault, Transfer};
use steadyd_rib::Throttle;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

/// For connecting, and for writing a query.
const PATIENCE: Duration = Duration::from_secs(10);
/// The wait before connecting again doubles between these, unless the cache's retry interval is less.
/// That is mostly ten minutes, which is long to be without a cache that has only restarted.
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(30);
/// Between queries the connection is silent for up to a day, so the kernel must notice a dead cache.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(60))
    .with_interval(Duration::from_secs(10))
    .with_retries(3);
const READ_SIZE: usize = 64 * 1024;
/// Some caches write each record by itself. To be woken for each would cost both sides more than the
/// records do, so a short read in the middle of an answer is followed by this pause.
const READ_PAUSE: Duration = Duration::from_millis(2);

struct Cache {
    address: String,
    source: Source,
    client: Client,
    retry: Duration,
    /// Whether the last attempt had a connection.
    was_connected: bool,
    complaints: Throttle,
}

/// Runs until its task is aborted.
pub(super) async fn follow(address: String, source: Source) {
    let client = Client::new(source.max_records(), Instant::now());
    let mut cache = Cache {
        address,
        source,
        client,
        retry: FIRST_RETRY,
        was_connected: false,
        complaints: Throttle::default(),
    };
    loop {
        let Err(why) = cache.talk().await;
        if !cache.was_connected {
            cache.client.unreachable();
        } else if cache.client.disconnected() {
            continue;
        }
        cache.fail(&format!("{why:#}"));
        let pause = cache.retry.min(cache.client.timers().retry);
        cache.retry = (cache.retry * 2).min(LAST_RETRY);
        cache.expiring(sleep(pause)).await;
    }
}

impl Cache {
    fn fail(&mut self, problem: &str) {
        if self.source.fail(problem)
            && let Some(unlogged) = self.complaints.admit(Instant::now())
        {
            warn!(cache = %self.address, unlogged, "{problem}");
        }
    }

    /// Waits for something, and drops the records meanwhile if their time is over.
    async fn expiring<T>(&self, future: impl Future<Output = T>) -> T {
        let mut future = std::pin::pin!(future);
        loop {
            tokio::select! {
                biased;
                () = sleep_until(self.source.state().expires) => {
                    warn!(cache = %self.address, "its records have expired");
                    self.source.update(|state| {
                        state.records = None;
                        state.expires = None;
                        state.is_up = false;
                    });
                }
                outcome = &mut future => return outcome,
            }
        }
    }

    /// One connection, from its start to the reason for its end.
    async fn talk(&mut self) -> anyhow::Result<std::convert::Infallible> {
        self.was_connected = false;
        let connecting = self.expiring(timeout(PATIENCE, TcpStream::connect(&self.address))).await;
        let mut socket =
            connecting.map_err(std::io::Error::from).flatten().context("cannot connect")?;
        self.was_connected = true;
        socket.set_nodelay(true)?;
        SockRef::from(&socket).set_tcp_keepalive(&KEEPALIVE)?;
        if self.source.state().records.is_none() {
            self.client.forget();
        }
        self.client.connected(Instant::now());
        let mut input = Vec::new();
        let mut outcome = Ok(());
        loop {
            let output = self.client.take_output();
            let written = timeout(PATIENCE, socket.write_all(&output)).await;
            outcome?;
            written.map_err(std::io::Error::from).flatten().context("cannot write to it")?;
            input.reserve(READ_SIZE);
            let reading = tokio::time::timeout_at(
                self.client.poll_timeout().into(),
                socket.read_buf(&mut input),
            );
            if self.expiring(reading).await.ok().transpose().context("the connection failed")?
                == Some(0)
            {
                bail!("it closed the connection");
            }
            let was_short = input.len() < READ_SIZE / 4;
            outcome =
                self.digest(&mut input).and_then(|()| self.client.handle_timeout(Instant::now()));
            if was_short && outcome.is_ok() && self.client.is_amid_an_answer() {
                sleep(READ_PAUSE).await;
            }
        }
    }

    fn digest(&mut self, input: &mut Vec<u8>) -> Result<(), Fault> {
        self.client.set_max_records(self.source.max_records());
        let mut rest = &input[..];
        while let Some(answer) = self.client.receive(&mut rest, Instant::now())? {
            match answer {
                Answer::Records(transfer) => self.apply(transfer)?,
                _ => self.fail("it has no records yet"),
            }
        }
        input.drain(..input.len() - rest.len());
        Ok(())
    }

    fn apply(&mut self, transfer: Transfer) -> Result<(), Fault> {
        let before = self.source.state();
        if before.records.is_none() && !transfer.is_reset {
            // The records that these changes are to have expired meanwhile.
            self.client.forget();
            self.client.connected(Instant::now());
            return Ok(());
        }
        let Transfer { serial, obsolete_aspas, .. } = transfer;
        let records = before.records.unwrap_or_default().after(transfer, self.source.max_records());
        let records = records.map_err(|conflict| self.client.refuse(conflict))?;
        let version = self.client.version();
        let now = Instant::now();
        if !before.is_up
            && let Some(unlogged) = self.complaints.admit(now)
        {
            let roas: usize = records.roas.counts().values().sum();
            info!(cache = %self.address, version, roas, aspas = records.aspas.count(), unlogged, "it has sent its records");
            if obsolete_aspas > 0 {
                warn!(cache = %self.address, "its ASPAs have the layout of an obsolete draft, and are not used: upgrade it");
            }
        }
        // A cache that fails right after each answer is not asked ever more often.
        if before.updated.is_none_or(|last| now - last > 2 * LAST_RETRY) || before.is_up {
            self.retry = FIRST_RETRY;
        }
        let expires = now + self.client.timers().expire;
        self.source.update(|state| {
            state.records = Some(records);
            state.is_up = true;
            state.problem = None;
            state.updated = Some(now);
            state.expires = Some(expires);
            state.position = Some((version, serial));
        });
        Ok(())
    }
}
