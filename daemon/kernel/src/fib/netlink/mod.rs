//! rtnetlink, as far as a routing daemon needs it.
//!
//! The well-known crates have no nexthop messages, and allocate for every attribute of every
//! route. These few messages are read in place and written straight into one buffer.

mod read;
mod socket;
mod write;

pub(super) use read::{LinkMessage, Message, NexthopKind, NexthopMessage, Place, RouteMessage};
pub(super) use socket::{Monitor, Refusal, Socket};
pub(super) use write::{Requests, RouteKey, Rule};

const HEADER_LEN: usize = 16;

// From linux/nexthop.h, linux/fib_rules.h, linux/if_link.h and linux/rtnetlink.h, which the libc crate does not cover.
const RTM_NEWNEXTHOP: u16 = 104;
const RTM_DELNEXTHOP: u16 = 105;
const RTM_GETNEXTHOP: u16 = 106;
const RTNLGRP_NEXTHOP: u32 = 32;
const RTA_VIA: u16 = 18;
const RTA_NH_ID: u16 = 30;
const IFLA_VRF_TABLE: u16 = 1;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_BLACKHOLE: u16 = 4;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const RTNH_F_ONLINK: u32 = 4;
const FRA_PRIORITY: u16 = 6;
const FRA_FWMARK: u16 = 10;
const FRA_TABLE: u16 = 15;
const FRA_PROTOCOL: u16 = 21;
const FRA_DSCP: u16 = 25;
const FR_ACT_TO_TBL: u8 = 1;
