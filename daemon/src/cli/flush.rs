//! `steadyd flush`.

use crate::daemon::record::{self, Record};
use crate::fib::Claim;
use clap::Args;
use std::io::{self, Write};
use steadyd_config::Config;

#[derive(Debug, Args)]
pub(super) struct FlushArgs {
    #[command(flatten)]
    config: super::ConfigArg,
    /// The protocol number that marks them [default: the last run's, or else the file's]
    #[arg(long, value_name = "NUMBER", value_parser = clap::value_parser!(u8).range(5..))]
    protocol: Option<u8>,
}

impl FlushArgs {
    /// The file may well be what keeps the daemon from starting, so it need not load.
    pub(super) fn run(self) -> anyhow::Result<()> {
        let config = Config::load(&self.config.path).ok();
        let record_path =
            record::path(config.as_ref().and_then(|config| config.control_socket.as_deref()));
        let recorded = Record::read(&record_path).and_then(|record| record.protocol);
        let configured = || steadyd_config::kernel_protocol(&self.config.path);
        let protocol = self.protocol.or(recorded).unwrap_or_else(configured);
        let routes = Claim::take(protocol)?.flush()?;
        if recorded == Some(protocol) {
            std::fs::remove_file(record_path).ok();
        }
        Ok(writeln!(
            io::stdout(),
            "Removed {routes} routes of protocol {protocol}, with their nexthops and rules."
        )?)
    }
}
