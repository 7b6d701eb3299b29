//! Why a session is down, in words that lead to the fix.

use crate::Notification;
use crate::open::MEMBER;
use std::{fmt, time::Duration};

const RESTARTING: &str = "steadyd is restarting";

/// Why a session ended or did not start.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Down {
    /// We sent this NOTIFICATION, for the reason given.
    Refused(Notification, String),
    /// The neighbor sent this NOTIFICATION.
    Notified(Notification),
    /// Nothing arrived for this long.
    HoldTimer(Duration),
    /// The neighbor read nothing for this long.
    SendHoldTimer(Duration),
    /// The transport failed, as described.
    Transport(String),
    /// The way to the neighbor is gone, as described.
    Unreachable(String),
    /// The neighbor sent this NOTIFICATION, and its routes are to outlast it (RFC 8538).
    Interrupted(Notification),
    /// We are restarting, and ours are to.
    Restarting,
}

impl Down {
    /// What a NOTIFICATION from the neighbor means. `graceful` if routes outlast one (RFC 8538).
    pub(crate) fn heard(notification: Notification, graceful: bool) -> Down {
        match &notification.data[..] {
            &[code, subcode, ref data @ ..] if notification.is(&Notification::HARD_RESET) => {
                Down::Notified(Notification { code, subcode, data: data.to_vec() })
            }
            _ if graceful && !notification.is(&Notification::HARD_RESET) => {
                Down::Interrupted(notification)
            }
            _ => Down::Notified(notification),
        }
    }

    /// Whether the neighbor may well be forwarding still. Silence never counts: the hold timer is
    /// how a dead neighbor is found.
    pub fn is_graceful(&self) -> bool {
        matches!(self, Down::Transport(_) | Down::Interrupted(_))
    }

    /// What goes on the wire. Only a restart asks the neighbor to keep our routes.
    pub(crate) fn farewell(&self, graceful: bool) -> Option<Notification> {
        if !graceful {
            return self.notification();
        }
        if *self == Down::Restarting {
            return Some(Notification::RESET.with_text(RESTARTING));
        }
        let Notification { code, subcode, data } = self.notification()?;
        Some(Notification::HARD_RESET.with_data([&[code, subcode], &data[..]].concat()))
    }

    /// What the neighbor should be told.
    pub fn notification(&self) -> Option<Notification> {
        match self {
            Down::Refused(notification, _) => Some(notification.clone()),
            Down::HoldTimer(_) => Some(Notification::HOLD_TIMER_EXPIRED),
            Down::SendHoldTimer(_) => Some(Notification::SEND_HOLD_TIMER_EXPIRED),
            Down::Notified(_)
            | Down::Interrupted(_)
            | Down::Transport(_)
            | Down::Unreachable(_)
            | Down::Restarting => None,
        }
    }
}

fn advice(notification: &Notification) -> Option<&'static str> {
    let is = |other| notification.is(&other);
    Some(if is(Notification::BAD_PEER_AS) {
        "it expects another AS than our `[router] asn`"
    } else if is(Notification::BAD_IDENTIFIER) {
        "our `[router] id` may be the same as its own"
    } else if is(Notification::ROLE_MISMATCH) {
        "compare `role` on both sides"
    } else if is(Notification::BAD_HOLD_TIME) {
        "raise `hold-time`"
    } else if is(Notification::UNSUPPORTED_CAPABILITY) && notification.data.first() == Some(&MEMBER)
    {
        "it counts us as a member: both sides need the other's AS in `[domain] asns`, and the \
         same `order`"
    } else if is(Notification::UNSUPPORTED_CAPABILITY) {
        "compare the address families on both sides"
    } else if is(Notification::HOLD_TIMER_EXPIRED) {
        "our packets did not reach it: check the path and its MTU"
    } else if is(Notification::TOO_MANY_PREFIXES) {
        "narrow `export`, or have its limit raised"
    } else if is(Notification::CONNECTION_REJECTED) {
        "its log says why"
    } else {
        return None;
    })
}

impl fmt::Display for Down {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Down::Refused(_, why) | Down::Transport(why) | Down::Unreachable(why) => {
                f.write_str(why)
            }
            Down::Restarting => f.write_str(RESTARTING),
            Down::Notified(notification) | Down::Interrupted(notification) => {
                write!(f, "its NOTIFICATION says: {notification}")?;
                advice(notification).map_or(Ok(()), |advice| write!(f, "; {advice}"))
            }
            Down::HoldTimer(time) => write!(
                f,
                "hold timer expired: nothing arrived for {time:?}; check the path, its MTU and \
                 the neighbor's load"
            ),
            Down::SendHoldTimer(time) => write!(
                f,
                "send hold timer expired: it read nothing for {time:?}; its BGP process is stuck \
                 or overloaded"
            ),
        }
    }
}
