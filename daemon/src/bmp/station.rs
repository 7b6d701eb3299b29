//! The connection to one collector. It asks the RIB for a batch only when the last has been written.

use super::Link;
use crate::age::since_1970;
use crate::threads::Remote;
use anyhow::{Context, bail};
use nix::net::if_::if_nametoindex;
use socket2::{SockRef, TcpKeepalive};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};
use steadyd_config::{Collector, Config};
use steadyd_proto::PerFamily;
use steadyd_proto::bmp::{Peer, View, Writer};
use steadyd_rib::host::is_link_local;
use steadyd_rib::monitor::{Notice, Subscription};
use steadyd_rib::{Adjacency, Rib};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::sync::{oneshot, watch};
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

/// For connecting, and for the last message.
const PATIENCE: Duration = Duration::from_secs(10);
/// The wait before connecting again doubles between these. Each connection costs a walk of the table, so
/// only one that has lasted as long as the second brings it back to the first.
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(30);
/// A collector never writes, so the kernel must notice a dead one.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(30))
    .with_interval(Duration::from_secs(10))
    .with_retries(3);
/// Changes are gathered for this long, so that they fill batches.
const GATHERING: Duration = Duration::from_millis(20);
const STATISTICS_INTERVAL: Duration = Duration::from_secs(60);
/// Routes bear no time in the table. So a message has one only if it is surely no more than this late.
const TIMELY: Duration = Duration::from_secs(1);

/// What outlasts the attempt to connect, so that it can be ended in good order.
#[derive(Default)]
struct Connection {
    socket: Option<TcpStream>,
    subscription: Option<Subscription>,
    /// Always the rest of whole messages, wherever a write is cancelled.
    unsent: Vec<u8>,
}

#[derive(Clone)]
pub(super) struct Station {
    collector: Collector,
    /// The index of our VRF's interface.
    scope: Option<u32>,
    description: String,
    loc_rib: Peer,
    table: String,
    pub(super) link: Link,
}

/// Whether a connection can stay.
impl PartialEq for Station {
    fn eq(&self, other: &Station) -> bool {
        self.collector == other.collector && self.loc_rib == other.loc_rib
    }
}

fn writer(out: &mut Vec<u8>) -> Writer<'_> {
    Writer::new(out, since_1970())
}

/// Completes when the collector has closed. Whatever it sends is ignored (RFC 7854, 3.2).
async fn closed(mut input: ReadHalf<'_>) -> anyhow::Result<Infallible> {
    while input.read(&mut [0; 512]).await? > 0 {
        sleep(GATHERING).await;
    }
    bail!("it has closed the connection")
}

impl Station {
    pub(super) fn new(collector: &Collector, config: &Config) -> Station {
        let link = Link::default();
        link.lock().name = collector.name.clone();
        link.lock().address = collector.address.clone();
        let scope = config.kernel.vrf.as_deref().and_then(|name| if_nametoindex(name).ok());
        Station {
            collector: collector.clone(),
            scope,
            description: format!("steadyd {}, router ID {}", env!("CARGO_PKG_VERSION"), config.id),
            loc_rib: Peer::loc_rib(scope, config.domain.own, config.id),
            table: config.kernel.vrf.clone().unwrap_or("global".into()),
            link,
        }
    }

    pub(super) async fn run(
        self,
        rib: Remote<Rib>,
        mut news: watch::Receiver<()>,
        mut dropped: oneshot::Receiver<()>,
    ) {
        let mut retry = FIRST_RETRY;
        loop {
            let mut connection = Connection::default();
            let attempt = async {
                let start = Instant::now();
                let Err(why) = self.talk(&mut connection, &rib, &mut news).await;
                connection = Connection::default();
                self.fail(format!("{why:#}"));
                if start.elapsed() > LAST_RETRY {
                    retry = FIRST_RETRY;
                }
                sleep(retry).await;
                retry = LAST_RETRY.min(retry * 2);
            };
            tokio::select! {
                () = attempt => continue,
                _ = &mut dropped => {}
            }
            timeout(PATIENCE, self.take_leave(connection, &rib)).await.ok();
            return;
        }
    }

    async fn take_leave(&self, mut connection: Connection, rib: &Remote<Rib>) -> Option<()> {
        let subscription = connection.subscription?;
        let ended = rib.ask(move |rib| rib.poll_ended_sessions(&subscription)).await;
        let mut writer = writer(&mut connection.unsent);
        for notice in ended.unwrap_or_default() {
            self.write(notice, &mut writer);
        }
        writer.termination();
        connection.socket?.write_all(&connection.unsent).await.ok()
    }

    fn fail(&self, problem: String) {
        let mut link = self.link.lock();
        link.up = false;
        link.behind = false;
        if link.problem.replace(problem.clone()).as_ref() != Some(&problem) {
            warn!(collector = %self.collector.name, "no BMP: {problem}");
        }
    }

    /// One connection, from its start to the reason for its end.
    async fn talk(
        &self,
        Connection { socket, subscription, unsent }: &mut Connection,
        rib: &Remote<Rib>,
        news: &mut watch::Receiver<()>,
    ) -> anyhow::Result<Infallible> {
        let connecting = timeout(PATIENCE, TcpStream::connect(&self.collector.address)).await;
        let connected =
            connecting.map_err(std::io::Error::from).flatten().context("cannot connect")?;
        let socket = socket.insert(connected);
        SockRef::from(&*socket).set_tcp_keepalive(&KEEPALIVE)?;
        info!(collector = %self.collector.name, "BMP connected");
        {
            let mut link = self.link.lock();
            link.up = true;
            link.problem = None;
            link.connections += 1;
        }
        let name = nix::unistd::gethostname().unwrap_or_default();
        let mut first = writer(unsent);
        first.initiation(&name.to_string_lossy(), &self.description);
        if self.collector.views.contains(&View::LocRib) {
            first.loc_rib_up(&self.loc_rib, &self.table);
        }
        let views = self.collector.views.clone();
        let subscription = subscription.insert(rib.ask(|rib| rib.add_collector(views)).await?);
        let (input, output) = socket.split();
        tokio::select! {
            ended = closed(input) => ended,
            ended = self.feed(output, unsent, subscription, rib, news) => ended,
        }
    }

    async fn feed(
        &self,
        mut output: WriteHalf<'_>,
        unsent: &mut Vec<u8>,
        subscription: &Subscription,
        rib: &Remote<Rib>,
        news: &mut watch::Receiver<()>,
    ) -> anyhow::Result<Infallible> {
        // When it last had nothing left to tell.
        let mut caught_up = None::<Instant>;
        let mut next_count = Instant::now() + STATISTICS_INTERVAL;
        loop {
            while !unsent.is_empty() {
                self.link.lock().behind = true;
                let written = output.write(unsent).await?;
                unsent.drain(..written);
                self.link.lock().bytes_sent += written as u64;
            }
            news.mark_unchanged();
            let subscription = subscription.clone();
            let notices = if next_count <= Instant::now() {
                next_count = Instant::now() + STATISTICS_INTERVAL;
                Some(rib.ask(move |rib| rib.count_for_collector(&subscription)).await?)
            } else {
                rib.ask(move |rib| rib.poll_collector(&subscription)).await?
            };
            let Some(notices) = notices else {
                self.link.lock().behind = false;
                tokio::time::timeout_at(next_count.into(), news.changed()).await.ok();
                caught_up = Some(Instant::now());
                sleep(GATHERING).await;
                continue;
            };
            let is_timely = caught_up.is_some_and(|since| since.elapsed() < TIMELY);
            let now = since_1970();
            for notice in notices {
                let has_time = is_timely || matches!(notice, Notice::Count(..));
                self.write(
                    notice,
                    &mut Writer::new(unsent, if has_time { now } else { Duration::ZERO }),
                );
            }
        }
    }

    fn peer(&self, session: Option<&Arc<Adjacency>>) -> Peer {
        session.map_or(self.loc_rib, |session| {
            let address = session.neighbor.peering.address;
            Peer::neighbor(
                address,
                session.link.filter(|_| is_link_local(address)).or(self.scope),
                &session.agreement,
            )
        })
    }

    fn write(&self, notice: Notice, writer: &mut Writer<'_>) {
        match notice {
            Notice::Up(session) => {
                let (local, port) = session.ends;
                writer.peer_up(
                    &self.peer(Some(&session)),
                    local,
                    port,
                    &session.agreement,
                    &session.neighbor.name,
                );
            }
            Notice::Down(session, why) => {
                writer.peer_down(&self.peer(Some(&session)), why.as_ref())
            }
            Notice::Routes(session, view, routes) => {
                let peer = self.peer(session.as_ref());
                writer.withdraw(&peer, view, &routes.withdrawn);
                for group in routes.announced {
                    writer.announce(
                        &peer,
                        view,
                        &group.attributes,
                        group.next_hop,
                        &group.prefixes,
                    );
                }
            }
            Notice::EndOfRib(session, view) => {
                let families = session.as_ref().map(|session| session.agreement.families);
                for family in families.unwrap_or(PerFamily::from_fn(|_| true)).enabled() {
                    writer.end_of_rib(&self.peer(session.as_ref()), view, family);
                }
            }
            Notice::Count(session, routes) => {
                writer.statistics(&self.peer(session.as_ref()), routes)
            }
        }
    }
}
