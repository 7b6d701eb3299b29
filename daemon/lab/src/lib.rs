//! Throw-away networks: nodes in namespaces of their own, joined by veth links.
//!
//! `steadyd lab` and the system tests are both built on this. A node's processes, links and
//! mounts all end with it, even if the program that made it is killed.

mod network;
mod node;
mod privilege;
mod root;
mod topology;

pub use network::Network;
pub use node::{Node, NodeSpec, Process};
pub use privilege::gain_privilege;
pub use root::Bind;
pub use topology::{Endpoint, NodeDefinition, Software, Topology};
