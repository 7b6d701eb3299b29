//! What we offer a neighbor, and whether its answer makes a session.

use super::Down;
use crate::open::MULTIPROTOCOL;
use crate::{
    Asn, Capabilities, Encoding, Family, LongLived, Membership, Message, Notification, Open,
    PerFamily, Restart, Role, RouterId,
};
use std::hash::{Hash, Hasher};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

/// A set of AS numbers.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct AsnSet(Vec<RangeInclusive<Asn>>);

impl AsnSet {
    /// Whether the AS is in it.
    #[inline]
    pub fn contains(&self, asn: Asn) -> bool {
        let after = self.0.partition_point(|range| *range.end() < asn);
        self.0.get(after).is_some_and(|range| range.contains(&asn))
    }

    /// Its ranges: ascending, with gaps between them.
    pub fn ranges(&self) -> &[RangeInclusive<Asn>] {
        &self.0
    }
}

impl FromIterator<RangeInclusive<Asn>> for AsnSet {
    fn from_iter<I: IntoIterator<Item = RangeInclusive<Asn>>>(ranges: I) -> AsnSet {
        let mut ranges: Vec<_> = ranges.into_iter().collect();
        ranges.sort_by_key(|range| *range.start());
        ranges.dedup_by(|next, kept| {
            let touches = next.start().get() - 1 <= kept.end().get();
            if touches {
                *kept = *kept.start()..=*kept.end().max(next.end());
            }
            touches
        });
        AsnSet(ranges)
    }
}

/// The AS that a neighbor must have.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExpectedAs {
    /// This one.
    Exactly(Asn),
    /// Any of the domain.
    Inside(AsnSet),
    /// Any but the domain's.
    Outside(AsnSet),
}

impl ExpectedAs {
    /// Whether a neighbor in this AS is the one meant.
    pub fn admits(&self, asn: Asn) -> bool {
        match self {
            ExpectedAs::Exactly(expected) => asn == *expected,
            ExpectedAs::Inside(domain) => domain.contains(asn),
            ExpectedAs::Outside(domain) => !domain.contains(asn),
        }
    }
}

/// Everything that a session depends on. A session must be reset when any of it changes.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Parameters {
    /// Our AS.
    pub asn: Asn,
    /// Our identifier.
    pub id: RouterId,
    /// The neighbor's AS.
    pub expected: ExpectedAs,
    /// Set if the neighbor is a member of our domain.
    pub membership: Option<Membership>,
    /// A member that need not show the capability.
    pub trusted: bool,
    /// The families to offer.
    pub families: PerFamily<bool>,
    /// Whether to offer IPv4 routes over IPv6 next hops.
    pub extended_next_hop: bool,
    /// Whether to offer ADD-PATH, both ways.
    pub add_path: bool,
    /// What the neighbor is to us.
    pub role: Option<Role>,
    /// The hold time to offer, in seconds.
    pub hold_time: u16,
    /// How long the neighbor may refuse to read. `None` follows RFC 9687: eight minutes or twice
    /// the hold time, whichever is more.
    pub send_hold_time: Option<Duration>,
    /// The longest wait between two attempts to connect.
    pub connect_retry: Duration,
    /// Never connect, only accept.
    pub passive: bool,
    /// With graceful restart: the seconds for which the neighbor is to keep our routes.
    pub restart_time: Option<u16>,
    /// With long-lived graceful restart: the further seconds for which it is to keep them as a last
    /// resort, and the most for which we keep its own.
    pub long_lived_time: Option<u32>,
    /// What to say of our last restart. It alone may change without a reset.
    pub restarted: Restarted,
    /// Whether to offer enhanced route refresh.
    pub enhanced_refresh: bool,
}

/// What a speaker that offers graceful restart says of its own state.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Restarted {
    /// It is waiting for its neighbors' routes.
    pub waiting: bool,
    /// The kernel has gone on forwarding since any earlier session.
    pub forwarding: bool,
}

/// What an exchange of OPENs settled.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Agreement {
    /// The neighbor's AS.
    pub asn: Asn,
    /// The neighbor's identifier.
    pub id: RouterId,
    /// Zero if there are no keepalives.
    pub hold_time: Duration,
    /// The families that both offered.
    pub families: PerFamily<bool>,
    /// How we write messages.
    pub encoding: Encoding,
    /// How we read them.
    pub incoming: Encoding,
    /// Whether the neighbor answers ROUTE-REFRESH.
    pub route_refresh: bool,
    /// Whether both mark the ends of a refresh.
    pub enhanced_refresh: bool,
    /// What the neighbor said of its restarts. If we offered none, it names no family.
    pub restart: Option<Restart>,
    /// Set if the neighbor knows long-lived stale routes. The times are cut to our own, or to 0.
    pub long_lived: Option<PerFamily<Option<LongLived>>>,
    pub(crate) opens: Opens,
}

/// The OPENs of a session as they were on the wire, for BMP. They settle nothing beyond the rest of an
/// agreement, so all are equal.
#[derive(Debug, Clone)]
pub(crate) struct Opens {
    pub(crate) sent: Arc<[u8]>,
    pub(crate) received: Arc<[u8]>,
}

impl PartialEq for Opens {
    fn eq(&self, _: &Opens) -> bool {
        true
    }
}

impl Eq for Opens {}

impl Hash for Opens {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl Agreement {
    pub(crate) fn outlasts_notifications(&self) -> bool {
        self.restart.is_some_and(|restart| restart.notification)
    }

    /// For how long the neighbor's routes of a family are kept as a last resort, if at all.
    pub fn long_lived_time(&self, family: Family) -> Option<Duration> {
        let seconds = self.long_lived?[family]?.seconds;
        (seconds > 0 && self.families[family]).then(|| Duration::from_secs(seconds.into()))
    }

    /// Whether those of any family are.
    pub fn is_long_lived(&self) -> bool {
        Family::ALL.into_iter().any(|family| self.long_lived_time(family).is_some())
    }

    /// What goes on the wire when we end the session. Long-lived routes outlast a silence.
    pub(crate) fn farewell(&self, why: &Down) -> Option<Notification> {
        if matches!(why, Down::HoldTimer(_)) && self.is_long_lived() {
            // Without RFC 8538, any NOTIFICATION would make the neighbor drop ours.
            return why.notification().filter(|_| self.outlasts_notifications());
        }
        why.farewell(self.outlasts_notifications())
    }
}

impl Parameters {
    /// A route server only sends them: a client's further paths are not the ones that it uses
    /// (RFC 7947, 2.3.2.2.2).
    fn takes_several_paths(&self) -> bool {
        self.add_path && self.role != Some(Role::RouteServerClient)
    }

    /// An outside neighbor, with both families and the usual timers.
    pub fn new(asn: Asn, id: RouterId, expected: ExpectedAs) -> Parameters {
        Parameters {
            asn,
            id,
            expected,
            membership: None,
            trusted: false,
            families: PerFamily::from_fn(|_| true),
            extended_next_hop: false,
            add_path: false,
            role: None,
            hold_time: 90,
            send_hold_time: None,
            connect_retry: Duration::from_secs(10),
            passive: false,
            restart_time: None,
            long_lived_time: None,
            restarted: Restarted::default(),
            enhanced_refresh: false,
        }
    }

    /// How long the neighbor may refuse to read, under the agreed hold time (RFC 9687, 4.3).
    pub fn send_hold(&self, hold_time: Duration) -> Option<Duration> {
        let default = super::MIN_SEND_HOLD.max(hold_time * 2);
        (!hold_time.is_zero()).then(|| self.send_hold_time.unwrap_or(default))
    }

    /// The OPEN that we send.
    pub fn open(&self) -> Open {
        let add_path = PerFamily::from_fn(|family| self.add_path && self.families[family]);
        let capabilities = Capabilities {
            add_path_receive: if self.takes_several_paths() { add_path } else { PerFamily::NONE },
            add_path_send: add_path,
            role: self.role.map(|role| role.opposite() as u8),
            families: Some(self.families),
            route_refresh: true,
            extended_next_hop: self.extended_next_hop && self.families[Family::Ipv4],
            extended_message: true,
            graceful_restart: Some(self.restart_time.map_or_else(Restart::default, |seconds| {
                Restart {
                    restarting: self.restarted.waiting,
                    notification: true,
                    seconds,
                    forwarding: PerFamily::from_fn(|f| {
                        self.families[f].then_some(self.restarted.forwarding)
                    }),
                }
            })),
            long_lived: self.long_lived_time.map(|seconds| {
                let ours = LongLived { seconds, forwarding: self.restarted.forwarding };
                PerFamily::from_fn(|family| self.families[family].then_some(ours))
            }),
            enhanced_refresh: self.enhanced_refresh,
            four_byte_as: true,
            membership: self.membership,
        };
        Open { asn: self.asn, hold_time: self.hold_time, id: self.id, capabilities }
    }

    /// Judges the neighbor's OPEN.
    pub fn negotiate(&self, open: &Open) -> Result<Agreement, Down> {
        let theirs = &open.capabilities;
        self.check_as(open.asn).map_err(|why| Down::Refused(Notification::BAD_PEER_AS, why))?;
        if let Some(ours) = self.membership {
            self.check_membership(ours, theirs.membership).map_err(|why| {
                let error = Notification::UNSUPPORTED_CAPABILITY.with_data(ours.capability());
                Down::Refused(error, why)
            })?;
        } else if theirs.membership.is_some() {
            let why = format!(
                "it counts us as a member of its domain, but its AS {} is not in ours: add it to \
                 `[domain] asns` here, or remove our AS there",
                open.asn
            );
            return Err(Down::Refused(Notification::CONNECTION_REJECTED, why));
        }
        if (open.asn, open.id) == (self.asn, self.id) {
            return Err(Down::Refused(
                Notification::BAD_IDENTIFIER,
                format!("it has our own router ID {}: change `[router] id` on one side", self.id),
            ));
        }
        if let (Some(role), Some(claimed)) = (self.role, theirs.role)
            && role as u8 != claimed
        {
            let why = format!(
                "it does not think that it is our {}: compare `role` on both sides",
                role.name()
            );
            return Err(Down::Refused(Notification::ROLE_MISMATCH, why));
        }
        let offered = theirs.families.unwrap_or(PerFamily::from_fn(|f| f == Family::Ipv4));
        let families = PerFamily::from_fn(|family| self.families[family] && offered[family]);
        if families.enabled().next().is_none() {
            let wanted =
                self.families.enabled().flat_map(|f| [MULTIPROTOCOL, 4, 0, f.afi()[1], 0, 1]);
            return Err(Down::Refused(
                Notification::UNSUPPORTED_CAPABILITY.with_data(wanted.collect::<Vec<_>>()),
                "it offers none of our address families: compare `families` with its own".into(),
            ));
        }
        let encoding = Encoding {
            four_byte_as: theirs.four_byte_as,
            extended_message: theirs.extended_message,
            extended_next_hop: self.extended_next_hop && theirs.extended_next_hop,
            add_path: PerFamily::from_fn(|f| {
                self.add_path && families[f] && theirs.add_path_receive[f]
            }),
            weights: theirs.membership.is_some(),
            interior: open.asn == self.asn,
            local_pref: self.membership.is_some(),
        };
        Ok(Agreement {
            opens: Opens {
                sent: Message::open(&self.open()).into(),
                received: Message::open(open).into(),
            },
            asn: open.asn,
            id: open.id,
            hold_time: Duration::from_secs(self.hold_time.min(open.hold_time).into()),
            families,
            encoding,
            // We offered long messages, so we take them whatever it offered (RFC 8654, 4). The same goes
            // for IPv6 next hops (RFC 8950, 4).
            incoming: Encoding {
                extended_message: true,
                extended_next_hop: self.extended_next_hop,
                add_path: PerFamily::from_fn(|f| {
                    self.takes_several_paths() && families[f] && theirs.add_path_send[f]
                }),
                ..encoding
            },
            route_refresh: theirs.route_refresh,
            enhanced_refresh: self.enhanced_refresh && theirs.enhanced_refresh,
            restart: theirs.graceful_restart.map(|restart| match self.restart_time {
                Some(_) => restart,
                None => Restart { restarting: restart.restarting, ..Restart::default() },
            }),
            // It counts only beside the capability of graceful restart (RFC 9494, 4.5).
            long_lived: theirs.graceful_restart.and(theirs.long_lived).map(|asked| {
                let most = self.long_lived_time.unwrap_or(0);
                let cut =
                    |asked: LongLived| LongLived { seconds: asked.seconds.min(most), ..asked };
                PerFamily::from_fn(|family| asked[family].map(cut))
            }),
        })
    }

    fn check_as(&self, asn: Asn) -> Result<(), String> {
        if !self.expected.admits(asn) {
            let wanted = match &self.expected {
                ExpectedAs::Exactly(expected) => format!("AS {expected}"),
                ExpectedAs::Inside(_) => "an AS of the domain".into(),
                ExpectedAs::Outside(_) => "an AS outside the domain".into(),
            };
            return Err(format!("it is AS {asn}, but `asn` asks for {wanted}: correct one side"));
        }
        Ok(())
    }

    fn check_membership(&self, ours: Membership, theirs: Option<Membership>) -> Result<(), String> {
        match theirs {
            None if self.trusted => Ok(()),
            None => Err("its AS is in our domain, but it did not show the member capability: if \
                         it runs steadyd, add our AS to its `[domain] asns`; if it runs other \
                         software, set `trusted = true` here or take its AS out of the domain"
                .into()),
            Some(theirs) if theirs.version != ours.version => Err(format!(
                "it speaks member format {} and we speak {}: upgrade the older steadyd",
                theirs.version, ours.version
            )),
            Some(theirs) if theirs.order != ours.order => Err(
                "its `[domain] order` or its classes differ from ours: all members need the same"
                    .into(),
            ),
            Some(_) => Ok(()),
        }
    }
}
