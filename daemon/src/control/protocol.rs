//! The requests that other programs may send. Commands and fields may be added, never changed.

use anyhow::{Context, bail, ensure};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use steadyd_proto::{Escaped, Prefix};

const VERSION: u64 = 1;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case", deny_unknown_fields)]
pub(crate) enum Command {
    Announce {
        prefixes: Vec<Prefix>,
        #[serde(default)]
        communities: Vec<String>,
        med: Option<u32>,
        pref: Option<u32>,
        #[serde(default)]
        prepend: u8,
        /// In seconds.
        lease: Option<f64>,
    },
    Withdraw {
        prefixes: Vec<Prefix>,
    },
    // Serde checks for unknown fields only where there are braces.
    WithdrawAll {},
    ShowAnnounced {},
    ShowRoutes {
        prefix: Option<Prefix>,
    },
    ShowNeighbors {
        name: Option<String>,
    },
    ShowStatus {},
    Reload {},
    Drain {},
    Undrain {},
}

impl Command {
    pub(super) fn encode(&self) -> serde_json::Result<String> {
        #[derive(Serialize)]
        struct Versioned<'a> {
            version: u64,
            #[serde(flatten)]
            command: &'a Command,
        }
        serde_json::to_string(&Versioned { version: VERSION, command: self })
    }

    pub(super) fn decode(line: &str) -> anyhow::Result<Command> {
        const UNKNOWN: &str = "the daemon does not know this command: restart it after an upgrade";
        let request = serde_json::from_str(line).context("the request is not JSON")?;
        let Value::Object(mut fields) = request else { bail!(UNKNOWN) };
        let Some(version) = fields.remove("version") else {
            ensure!(!fields.contains_key("command"), "the request lacks `\"version\": {VERSION}`");
            bail!(UNKNOWN)
        };
        ensure!(version == VERSION, "the daemon speaks version {VERSION} of the protocol");
        match serde_json::from_value(fields.into()) {
            Ok(command) => Ok(command),
            Err(why) => bail!("{}", Escaped(&why.to_string())),
        }
    }
}
