//! The graceful restart capabilities (RFC 4724, 8538, 9494).

use crate::{Family, PerFamily};

const RESTARTING: u16 = 0x8000;
const NOTIFICATION: u16 = 0x4000;
const FORWARDING: u8 = 0x80;

/// What a speaker says about its restarts. The default asks for nothing but End-of-RIB.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Restart {
    /// It has just restarted, and holds its routes back until it has heard ours.
    pub restarting: bool,
    /// Its routes are to outlast a NOTIFICATION too, unless that is a hard reset.
    pub notification: bool,
    /// How long they are to outlast a session, in seconds.
    pub seconds: u16,
    /// The families that this is for, each with whether it has gone on forwarding.
    pub forwarding: PerFamily<Option<bool>>,
}

impl Restart {
    /// The longest time that the capability can carry.
    pub const MAX_SECONDS: u16 = 0x0fff;

    pub(crate) fn encode(self) -> Vec<u8> {
        let head = (u16::from(self.restarting) * RESTARTING)
            | (u16::from(self.notification) * NOTIFICATION)
            | self.seconds.min(Restart::MAX_SECONDS);
        let entry =
            |f: Family| Some([0, f.afi()[1], 1, u8::from(self.forwarding[f]?) * FORWARDING]);
        head.to_be_bytes()
            .into_iter()
            .chain(Family::ALL.into_iter().filter_map(entry).flatten())
            .collect()
    }

    pub(crate) fn decode(value: &[u8]) -> Option<Restart> {
        let (&head, entries) = value.split_first_chunk()?;
        let head = u16::from_be_bytes(head);
        let mut forwarding = PerFamily::<Option<bool>>::default();
        for &[high, low, safi, flags] in entries.as_chunks().0 {
            if let Some(family) = Family::from_wire(u16::from_be_bytes([high, low]), safi) {
                forwarding[family] = Some(flags & FORWARDING != 0);
            }
        }
        Some(Restart {
            restarting: head & RESTARTING != 0,
            notification: head & NOTIFICATION != 0,
            seconds: head & Restart::MAX_SECONDS,
            forwarding,
        })
    }
}

/// What a speaker asks for the routes of one family, once its restart time is over (RFC 9494).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct LongLived {
    /// How much longer they are to be kept as a last resort, in seconds.
    pub seconds: u32,
    /// Whether it has gone on forwarding.
    pub forwarding: bool,
}

impl LongLived {
    /// The longest time that the capability can carry.
    pub const MAX_SECONDS: u32 = 0x00ff_ffff;

    pub(crate) fn encode(all: PerFamily<Option<LongLived>>) -> Vec<u8> {
        let entry = |family: Family| {
            let LongLived { seconds, forwarding } = all[family]?;
            let [_, a, b, c] = seconds.min(LongLived::MAX_SECONDS).to_be_bytes();
            Some([0, family.afi()[1], 1, u8::from(forwarding) * FORWARDING, a, b, c])
        };
        Family::ALL.into_iter().filter_map(entry).flatten().collect()
    }

    pub(crate) fn decode(value: &[u8]) -> PerFamily<Option<LongLived>> {
        let mut all = PerFamily::<Option<LongLived>>::default();
        for &[high, low, safi, flags, a, b, c] in value.as_chunks().0 {
            if let Some(family) = Family::from_wire(u16::from_be_bytes([high, low]), safi) {
                let seconds = u32::from_be_bytes([0, a, b, c]);
                all[family] = Some(LongLived { seconds, forwarding: flags & FORWARDING != 0 });
            }
        }
        all
    }
}
