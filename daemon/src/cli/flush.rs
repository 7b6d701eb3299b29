//! `steadyd flush`.

use crate::announcer::journal;
use crate::run::record::{self, Record};
use clap::Args;
use std::io::{self, Write};
use std::os::unix::{fs::FileTypeExt, net::UnixStream};
use steadyd_config::Config;
use steadyd_kernel::Claim;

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
        let socket = config.and_then(|config| config.control_socket);
        let record_path = record::path(socket.as_deref());
        let recorded = Record::read(&record_path, &self.config.path, socket.clone())
            .and_then(|record| record.protocol);
        let configured = || steadyd_config::kernel_protocol(&self.config.path);
        let protocol = self.protocol.or(recorded).unwrap_or_else(configured);
        let claim = Claim::take(protocol)?;
        let socket = crate::control::socket_path(socket);
        // Version 0.1.0 makes no claim.
        let is_running = UnixStream::connect(&socket).is_ok();
        anyhow::ensure!(
            !is_running || protocol != configured(),
            "a daemon answers at {}: stop it first",
            socket.display()
        );
        let routes = claim.flush()?;
        // Otherwise the next run would tell its neighbors that it has been forwarding all along.
        let is_left_behind = !is_running
            && std::fs::metadata(&socket).is_ok_and(|found| found.file_type().is_socket());
        if !is_running && recorded.is_none_or(|recorded| recorded == protocol) {
            std::fs::remove_file(journal::path(&socket)).ok();
        }
        if is_left_behind && recorded.is_none_or(|recorded| recorded == protocol) {
            std::fs::remove_file(record_path).ok();
            std::fs::remove_file(socket).ok();
        }
        Ok(writeln!(
            io::stdout(),
            "Removed {routes} routes of protocol {protocol}, with their nexthops and rules."
        )?)
    }
}
