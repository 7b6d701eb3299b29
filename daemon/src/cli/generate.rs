//! `steadyd generate`: the files that packages ship, made from the code that they describe, and others.

use super::Cli;
use clap::{CommandFactory, Subcommand};
use serde_json::Value;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

#[derive(Debug, Subcommand)]
pub(super) enum Generate {
    /// Print a JSON Schema of the configuration, for editors
    Schema,
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write man pages into man5 and man8 under a directory
    Man { directory: PathBuf },
    /// Write a route server's clients, from its exchange's IX-F member export
    Clients(super::clients::ClientsArgs),
}

impl Generate {
    pub(super) fn run(self) -> anyhow::Result<()> {
        match self {
            Generate::Clients(clients) => clients.run()?,
            Generate::Schema => writeln!(io::stdout(), "{:#}", steadyd_config::json_schema())?,
            Generate::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "steadyd", &mut script);
                io::stdout().write_all(&script)?;
            }
            Generate::Man { directory } => {
                ["man5", "man8"]
                    .iter()
                    .try_for_each(|section| fs::create_dir_all(directory.join(section)))?;
                let mut command = Cli::command().disable_help_subcommand(true);
                command.build();
                command_pages(&command, &directory.join("man8"))?;
                configuration_page(&mut File::create(directory.join("man5/steadyd.toml.5"))?)?;
            }
        }
        Ok(())
    }
}

fn command_pages(command: &clap::Command, directory: &Path) -> io::Result<()> {
    clap_mangen::Man::new(command.clone()).section("8").generate_to(directory)?;
    command.get_subcommands().try_for_each(|command| command_pages(command, directory))
}

fn configuration_page(out: &mut impl Write) -> io::Result<()> {
    let about =
        |schema: &Value| schema["description"].as_str().unwrap_or_default().replace('`', "");
    let keys = |schema: &Value| schema["properties"].as_object().cloned().unwrap_or_default();
    writeln!(
        out,
        ".TH steadyd.toml 5\n.SH NAME\nsteadyd.toml \\- the configuration of steadyd\n.SH DESCRIPTION"
    )?;
    writeln!(
        out,
        "A TOML file, by default /etc/steadyd/steadyd.toml. Times are in seconds, or like \"500ms\"."
    )?;
    for (name, section) in keys(&steadyd_config::json_schema()) {
        let named = [&section["additionalProperties"], &section["items"]]
            .into_iter()
            .find(|inner| inner["properties"].is_object());
        let heading = match named {
            Some(_) if section["type"] == "array" => format!("[[{name}]]"),
            Some(_) => format!("[{name}.NAME]"),
            None => format!("[{name}]"),
        };
        writeln!(out, ".SS {heading}\n{}", about(&section))?;
        for (key, schema) in keys(named.unwrap_or(&section)).iter().filter(|_| name != "group") {
            writeln!(out, ".TP\n.B {}\n{}", key.replace('-', "\\-"), about(schema))?;
        }
    }
    writeln!(out, ".SH SEE ALSO\n.BR steadyd (8),\n/usr/share/doc/steadyd/docs")
}
